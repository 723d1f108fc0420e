"""One user's posterior between two fits: its Gaussians take in each reading in turn.

A reading is made linear as in ``receivers.likelihood``, and taken in by Potter's square-root form
of the Kalman update. Its predictive density multiplies each Gaussian's weight.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.power.paths import TEMPER
from irs_torch.model.tensors import SINGLE, positive
from irs_torch.receivers.likelihood import Likelihood
from irs_torch.scenario.posterior import Gaussians, mixed


def update(
    belief: Gaussians, law: Likelihood, setting: Tensor, y: Tensor, typical: float
) -> tuple[float, float]:
    """In place. ``typical`` is an exact reading, which tells a clipped one from a floored one.

    Returns the probability that the reading is no outlier, and its surprise: the log of its density
    under the law of outliers, over that under this posterior. States past the direct path are
    updated too, but not read.
    """
    weights, means, rows, scale = (
        belief.weights[0],
        belief.means[0],
        belief.rows[0],
        belief.scale[0],
    )
    v = pad(pad(setting, (0, 1), value=1.0), (0, means.shape[1] - len(setting) - 1))
    field, spread = means @ v, (rows @ v.to(SINGLE)).to(v)
    # The law of complex outliers is centred on zero.
    centre, back = law.origin((weights * field).sum()), law.axis(spread).conj()[:, None]
    cavity = law.cavity((field - centre) * back[:, 0], spread * back)
    y, typical = (y / scale - centre) * back, typical / float(scale)
    seen = law.linearised(y, cavity, belief.noise.T, belief.floor[0], typical)
    for e, value, D in zip((seen.direction / back).T, seen.value.T, seen.variance.T, strict=True):
        a = (spread * e.conj()[:, None]).real
        total = a.square().sum(1) + D
        gain = mixed((a / total[:, None])[:, None], rows)
        means += gain[:, 0] * (value - ((means @ v - centre) * e.conj()).real)[:, None]
        a = a / (1 + (D / total).sqrt())[:, None]
        parts = torch.view_as_real(rows).flatten(2)
        parts.baddbmm_(a.float()[..., None], torch.view_as_real(gain).flatten(2), alpha=-1)
        spread = spread - a * (gain.to(v) @ v)
    density = seen.log_density[:, 0].nan_to_num(-1e30, neginf=-1e30)
    joint = weights.log() + density
    weights.copy_(positive((weights.log() + TEMPER * density).softmax(0)))
    surprise = seen.log_broad[0, 0] - joint.logsumexp(0)
    return float(joint.softmax(0) @ seen.inlier[:, 0]), float(surprise)
