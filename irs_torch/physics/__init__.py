"""The forward model, from a command to a reading (docs/model.md).

``surface``, ``hardware`` and ``phases`` describe the board, ``propagation`` its channel, and
``receivers`` what is measured; ``forward`` joins them. ``baselines`` holds the fixed patterns.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
