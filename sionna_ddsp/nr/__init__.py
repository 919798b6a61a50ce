"""The NR uplink as others send it: a receiver for Sionna's PUSCH, and one for recordings."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
