"""Reduce an array's readings Y = d 1^T + H V + noise to readings of the user's own hop u alone.

The antennas are combined into the beams of the hop G, its left singular vectors. Beside u, beam
b meets its direct path and its row of the remainder E, whose covariance over the pilots is

    N_b = noise I + direct 1 1^T + remainder_b V^H V

Whitening by N_b, in the B beams that G reaches, leaves u V' + white noise: B readings a pilot.
"""

import math

import torch
from torch import Tensor

from irs_torch.channels.mixture.model import ArrayModel, Components, MixtureModel
from irs_torch.channels.mixture.posterior import ConditionedMixture
from irs_torch.channels.mixture.sources import Sources
from irs_torch.utils.tensors import COMPLEX, SINGLE, positive, power

# Beams past this many readings are dropped.
READINGS = 96
# The share of users who keep to the examples' phases. The others follow a component with no mean.
_ANCHORED = 0.9
_LEAST_NOISE = 1e-10
# The examples that test the means, and the share of their power that those must predict.
_TESTS, _PREDICTED = 4096, 0.3
_LEAST_SPREAD = 1e-3


class ArrayReadings:
    """For physical settings V (elements, pilots), in which it is differentiable.

    ``whiten`` (pilots, pilots) takes noise and a direct path to white noise, with that path in the
    last bin. Its power ``direct`` is 0 for none, and infinite if nothing is known of it. ``hop``
    and ``remainders`` are G and the power of E by beam. ``V`` is V'; ``free`` of its readings
    are of use.
    """

    def __init__(self, array: ArrayModel, V: Tensor, noise: float, has_direct: bool) -> None:
        V, pilots = V.to(COMPLEX), V.shape[1]
        self.array, self.noise = array, max(noise, _LEAST_NOISE)
        self.direct = (float(array.direct) if len(array.direct) else math.inf) if has_direct else 0
        identity = torch.eye(pilots).to(V)
        bins = V.real.new_tensor([*[self.noise] * (pilots - 1), self.noise + pilots * self.direct])
        self.whiten = torch.fft.fft(identity, norm="ortho").flip(1) * bins.rsqrt()
        self.beams, self.hop = array.beams.to(V), array.by_beam.to(V)
        # What lies along G at an element is part of u.
        along = power(self.hop) / positive(power(self.hop).sum(0))
        self.remainders = float(array.remainder) * (1 - along.mean(1)).clamp(min=0)

        count, A = array.beams_used(pilots, READINGS), V @ self.whiten
        roots = torch.linalg.cholesky(identity + self.remainders[:count, None, None] * (A.mH @ A))
        self._each = self.whiten @ torch.linalg.solve_triangular(roots, identity, upper=False).mH
        self.V = array.through(V @ self._each).to(SINGLE)
        self.free = count * (pilots - math.isinf(self.direct))

    def reduced(self, y: Tensor) -> Tensor:
        """Readings by beam (T, antennas, pilots), as those of u."""
        return (y[:, : len(self._each), None] @ self._each).flatten(1).to(SINGLE)

    def posterior(self, model: MixtureModel, picked: Tensor, shares: Tensor) -> ConditionedMixture:
        """Over these of the model's components, each also with its anchor if it has one."""
        parts = model.components.pick(picked)._replace(log_weights=shares.log())
        centres, anchors = None, self.array.anchors
        if len(own := (picked < len(anchors)).nonzero()[:, 0]):
            jitter, white = self.array.spread.tolist()
            anchors, near = anchors[picked[own]], parts.pick(own)
            # A flat spectrum of unit sum is the identity.
            level = power(anchors).mean(1, keepdim=True) / near.spectra.shape[1]
            weights = torch.cat([(1 - _ANCHORED) * shares, _ANCHORED * shares[own]])
            parts = Components(
                torch.cat([parts.spectra, jitter * near.spectra + white * level]),
                torch.cat([parts.factors, math.sqrt(jitter) * near.factors]),
                parts.common,
                torch.cat([parts.levels, jitter * near.levels]),
                (weights / weights.sum()).log(),
            )
            centres = torch.nn.functional.pad(anchors, (0, 0, len(picked), 0)).to(self.V)
        return ConditionedMixture(parts.to(self.V), model, self.V, self.free, 1.0, centres)


def fit_anchors(sources: Sources) -> tuple[Tensor, Tensor]:
    """The components' means (sources, elements), or none if they predict poorly; (jitter, white).

    Means help where a user's position fixes the channel's phase: in the usual Rician model, but not
    in measurements. An anchored component is CN(a, jitter C + white level I), for its source's mean
    a and its own covariance C. Both shares come from predicting examples by other sources' means.
    """
    vectors, members = sources.library.vectors, sources.members
    assert vectors is not None
    is_real = torch.arange(members.shape[1]) < sources.counts[:, None]
    means = torch.stack(
        [vectors[row[real]].mean(0) for row, real in zip(members, is_real, strict=True)]
    )
    owner, slot = is_real.nonzero()[:: max(1, int(is_real.sum()) // _TESTS)].T
    h = vectors[members[owner, slot]]
    sizes = positive(power(means).sum(1))
    likeness = (power(h @ means.mH) / sizes).scatter(1, owner[:, None], -1)
    guess = means[likeness.argmax(1)]
    unit = positive(power(h).sum(1))
    missed = (power(h - guess).sum(1) / unit).clamp(max=2)
    across = (1 - likeness.amax(1) / unit).clamp(0, 1).mean()
    spread = torch.stack([missed.mean() - across, across]).clamp(min=_LEAST_SPREAD)
    return means[: len(means) * (len(means) > 1 and bool(missed.mean() < 1 - _PREDICTED))], spread
