"""Where channels come from: paths in a sector, two hops, a site, or examples."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
