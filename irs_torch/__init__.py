"""Pilot patterns and channel estimators for intelligent reflecting surfaces.

The public API (docs/api.md) is the names in ``__init__.pyi``, and ``experiments.DesignModule``.
Each is imported on first use, so that the command's help does not wait for torch.

Readings y = alpha_0 + W^H h + n, or their power, take this route; ``tasks.estimate`` drives it:

    io.measurements             file -> array (users, pilots), through io.formats and io.tables
    receivers                   ``accept``: dB or watts -> amplitudes, with floors and gaps marked
    estimators.coherent         complex readings -> paths, scatter and their error; for powers,
                                ``estimators.power`` and then ``estimators.amplitudes``
    scenario.goals              the posterior -> the setting for the data phase, and its loss
    tasks.result                ``Fit`` -> ``Estimate``: angles, channel, setting, loss, trust
    io.export, io.patterns     ``Estimate`` -> file, and setting -> a board's commands
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
