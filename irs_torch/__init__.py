"""Pilot patterns and channel estimators for intelligent reflecting surfaces.

The names below are the public API (docs/api.md), with ``irs_torch.experiments.DesignModule``.
"""

from irs_torch.bounds.conditional import ConditionalBound
from irs_torch.bounds.density import fisher_density
from irs_torch.bounds.paper import Bound, bayesian_crb, hybrid_crb
from irs_torch.core.errors import InputError, InputWarning
from irs_torch.io.checkpoint import save
from irs_torch.io.exports import board_command, export
from irs_torch.io.imports import load
from irs_torch.io.sionna import site_from_sionna
from irs_torch.io.sites import load_site, save_site
from irs_torch.model.baselines import baseline
from irs_torch.model.phases import PhasePattern, balance_first_row
from irs_torch.model.signal import Channels, observe
from irs_torch.model.surface import Surface
from irs_torch.objectives.channel import ChannelLoss
from irs_torch.objectives.hybrid import HybridLoss
from irs_torch.priors.site_paths import Site
from irs_torch.scenario.pattern import Pattern
from irs_torch.scores.intervals import Score
from irs_torch.tasks.calibrate import calibrate
from irs_torch.tasks.design import design, design_loss
from irs_torch.tasks.estimate import Estimate, estimate
from irs_torch.tasks.evaluate import evaluate
from irs_torch.tasks.simulate import conditional_crb, sample_channels
from irs_torch.tasks.sound import Sounder

__version__ = "0.1.0"

__all__ = [
    "Bound",
    "ChannelLoss",
    "Channels",
    "ConditionalBound",
    "Estimate",
    "HybridLoss",
    "InputError",
    "InputWarning",
    "Pattern",
    "PhasePattern",
    "Score",
    "Site",
    "Sounder",
    "Surface",
    "balance_first_row",
    "baseline",
    "bayesian_crb",
    "board_command",
    "calibrate",
    "conditional_crb",
    "design",
    "design_loss",
    "estimate",
    "evaluate",
    "export",
    "fisher_density",
    "hybrid_crb",
    "load",
    "load_site",
    "observe",
    "sample_channels",
    "save",
    "save_site",
    "site_from_sionna",
]
