"""The surface, its paths and its receiver: from a command to a reading (docs/model.md)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
