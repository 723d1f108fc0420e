"""Differentiable losses of a pattern W, and the Cramer-Rao ``bounds`` behind them.

``hybrid`` is the paper's, ``channel`` and ``power`` model an estimator's error, ``examples`` use a
learned prior, and ``cramer_rao`` takes any model. ``objectives`` builds one by name.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
