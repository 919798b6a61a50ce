"""Delay-Doppler superimposed pilots and ICI-aware OFDM receivers for Sionna."""

import lazy_loader

from sionna_ddsp import _saving, backend

__version__ = "0.3.0"

backend.configure()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_saving.announce(__all__)
