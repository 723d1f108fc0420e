"""Driving a bench: a board that takes settings, and a meter that gives readings."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
