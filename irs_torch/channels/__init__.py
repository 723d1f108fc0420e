"""Channel models, each a ``Prior``: sparse paths, a ray-traced site, examples, or a function.

``mixture`` learns a Gaussian mixture from examples, and ``scenario`` joins a prior to the
hardware, the receiver and the SNR.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
