"""Optimisers for the pilots and for the data phase.

``pgm``, ``solvers`` and ``discrete`` minimise any loss of a pattern. ``reflection`` finds one
user's best setting, and ``beamforming`` a setting and a precoder for several.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
