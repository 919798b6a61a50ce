"""Monte-Carlo studies: sweeps of links that can be stopped, resumed, extended and plotted."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
