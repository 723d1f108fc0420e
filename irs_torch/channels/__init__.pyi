from .prior import Prior as Prior
from .site import Site as Site
