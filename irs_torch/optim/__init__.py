"""Optimisers: of a pattern under any loss, and of the setting and precoder for the data."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
