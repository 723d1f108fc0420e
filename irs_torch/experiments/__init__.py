"""What users call: ``design``, ``estimate``, ``evaluate``, ``compare`` and the like, and sweeps.

Each turns keywords into a scenario (``config``), runs the layers below, and reports in the user's
own axes and units. ``scores`` holds the Monte Carlo simulation, and ``paper`` the reproduction.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
