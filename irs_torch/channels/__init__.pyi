from .prior import Prior as Prior
from .rician import Rician as Rician
from .site import Site as Site
