"""Pilot patterns and channel estimators for intelligent reflecting surfaces.

``physics`` and ``channels`` are the model; ``losses`` and ``optim`` design a pattern under it, and
``estimators`` invert it. ``experiments`` holds what users call, and ``lab`` drives real hardware.

The public names (docs/api.md) are those in the ``__init__.pyi`` files. Each is imported on first
use, so that the command's help does not wait for torch.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
