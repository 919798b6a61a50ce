"""The rivals: Sionna's own receivers, set up to do their best, and a base station's."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
