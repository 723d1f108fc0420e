"""Pilot patterns and channel estimators for intelligent reflecting surfaces.

The names below are the public API (docs/api.md), with ``irs_torch.experiments.DesignModule``.
Each is imported on first use, so that the command's help does not wait for torch.

Readings y = alpha_0 + W^H h + n, or their power, take this route; ``tasks.estimate`` drives it:

    io.measurements             file -> array (users, pilots), through io.formats and io.tables
    receivers                   ``accept``: dB or watts -> amplitudes, with floors and gaps marked
    estimators                  readings -> ``Fit``; ``power`` for amplitudes, else ``coherent``
    model.hardware.reflection   fitted channel -> the setting for the data phase, kept in the fit
    tasks.estimate              ``Fit`` -> ``Estimate``: angles, gains, channel, setting, trust
    io.results, io.patterns     ``Estimate`` -> file, and setting -> a board's commands
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from irs_torch.bounds.conditional import ConditionalBound as ConditionalBound
    from irs_torch.bounds.density import fisher_density as fisher_density
    from irs_torch.bounds.paper import Bound as Bound
    from irs_torch.bounds.paper import bayesian_crb as bayesian_crb
    from irs_torch.bounds.paper import hybrid_crb as hybrid_crb
    from irs_torch.core.errors import InputError as InputError
    from irs_torch.core.errors import InputWarning as InputWarning
    from irs_torch.io.patterns.checkpoint import save as save
    from irs_torch.io.patterns.export import board_command as board_command
    from irs_torch.io.patterns.export import export as export
    from irs_torch.io.patterns.load import load as load
    from irs_torch.io.sites.load import load_site as load_site
    from irs_torch.io.sites.load import save_site as save_site
    from irs_torch.io.sites.sionna import site_from_sionna as site_from_sionna
    from irs_torch.model.patterns.baselines import baseline as baseline
    from irs_torch.model.patterns.phases import PhasePattern as PhasePattern
    from irs_torch.model.patterns.phases import balance_first_row as balance_first_row
    from irs_torch.model.signal import Channels as Channels
    from irs_torch.model.signal import observe as observe
    from irs_torch.model.surface import Surface as Surface
    from irs_torch.objectives.channel import ChannelLoss as ChannelLoss
    from irs_torch.objectives.hybrid import HybridLoss as HybridLoss
    from irs_torch.priors.site_paths import Site as Site
    from irs_torch.scenario.pattern import Pattern as Pattern
    from irs_torch.scores.intervals import Score as Score
    from irs_torch.tasks.calibrate import calibrate as calibrate
    from irs_torch.tasks.design import design as design
    from irs_torch.tasks.design import design_loss as design_loss
    from irs_torch.tasks.estimate import Estimate as Estimate
    from irs_torch.tasks.estimate import estimate as estimate
    from irs_torch.tasks.evaluate import evaluate as evaluate
    from irs_torch.tasks.simulate import conditional_crb as conditional_crb
    from irs_torch.tasks.simulate import sample_channels as sample_channels
    from irs_torch.tasks.sound import Sounder as Sounder

__version__ = "0.2.0"

_HOMES = {
    "Bound": "bounds.paper",
    "ChannelLoss": "objectives.channel",
    "Channels": "model.signal",
    "ConditionalBound": "bounds.conditional",
    "Estimate": "tasks.estimate",
    "HybridLoss": "objectives.hybrid",
    "InputError": "core.errors",
    "InputWarning": "core.errors",
    "Pattern": "scenario.pattern",
    "PhasePattern": "model.patterns.phases",
    "Score": "scores.intervals",
    "Site": "priors.site_paths",
    "Sounder": "tasks.sound",
    "Surface": "model.surface",
    "balance_first_row": "model.patterns.phases",
    "baseline": "model.patterns.baselines",
    "bayesian_crb": "bounds.paper",
    "board_command": "io.patterns.export",
    "calibrate": "tasks.calibrate",
    "conditional_crb": "tasks.simulate",
    "design": "tasks.design",
    "design_loss": "tasks.design",
    "estimate": "tasks.estimate",
    "evaluate": "tasks.evaluate",
    "export": "io.patterns.export",
    "fisher_density": "bounds.density",
    "hybrid_crb": "bounds.paper",
    "load": "io.patterns.load",
    "load_site": "io.sites.load",
    "observe": "model.signal",
    "sample_channels": "tasks.simulate",
    "save": "io.patterns.checkpoint",
    "save_site": "io.sites.load",
    "site_from_sionna": "io.sites.sionna",
}

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'irs_torch' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"irs_torch.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
