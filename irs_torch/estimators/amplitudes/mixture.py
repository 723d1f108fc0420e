"""The posterior as a mixture of Gaussians: each measurement's likeliest hypotheses, and draws.

Only a hypothesis's state is kept, which is as small as the readings. Its Gaussian is factored again
for each call that draws.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.amplitudes.hypotheses import Linearisation
from irs_torch.estimators.amplitudes.inference import blocks
from irs_torch.estimators.amplitudes.model import Hypotheses, Model
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.batches import taken
from irs_torch.estimators.power.paths import TEMPER, likeliest
from irs_torch.physics.forward import Draws
from irs_torch.utils.tensors import COMPLEX, REAL, power, stream, unit_rows

# The prior odds of scatter, since the noise is unknown and so could stand in for it.
_SCATTER_ODDS = 3.0
# Paths fitted to n real readings absorb scatter, so its draws get 1 + this / n times the variance.
_UNDERFIT = 24.0
# Two sets of paths are one if their channels correlate by this much.
_SAME = 0.98


class Ensemble:
    """``index`` (T, H) picks each measurement's hypotheses, best first, and ``weights`` (T, H) are
    theirs. Channels are those of the perfect surface, in the units of the ``readings``.
    """

    def __init__(self, model: Model, state: Hypotheses, evidence: Tensor, readings: Readings):
        self._model, self._state, self._readings = model, state, readings
        logs = TEMPER * evidence + math.log(_SCATTER_ODDS) * state.has_scatter
        self.index, self.weights = likeliest(state.owner, logs)

    def distinct(self, most: int) -> tuple[Tensor, Tensor]:
        """One measurement's likeliest hypotheses, one of each mode; and their weights."""
        state = taken(self._state, self.index[0])
        kind = 2 * (state.gains != 0).sum(1) + state.has_scatter
        paths = unit_rows(self._model.waves.synthesise(state.places, state.gains))
        is_same = ((power(paths @ paths.mH) > _SAME) | ~paths.any(1)) & (kind[:, None] == kind)
        slots = (~is_same.tril(-1).any(1) & (self.weights[0] > 0)).nonzero()[:most, 0]
        return self.index[0, slots], self.weights[0, slots] / self.weights[0, slots].sum()

    def sampled(
        self, which: Tensor, count: int = 0, generator: torch.Generator | None = None
    ) -> Draws:
        """The mean of each hypothesis in ``which`` (T, S), but draws in the last ``count`` slots.

        All measurements share their random numbers, so none depends on the others in its batch.
        """
        model, (pilots, elements) = self._model, self._model.V.shape
        seed = int(torch.randint(2**62, (), generator=generator)) if count else 0

        def normal(size: int, dtype: torch.dtype, purpose: str) -> Tensor:
            values = torch.randn(count, size, dtype=dtype, generator=stream(seed, purpose))
            return pad(values, (0, 0, which.shape[1] - count, 0)).to(which.device)

        modes, noise = normal(elements, COMPLEX, "modes"), normal(pilots, REAL, "noise")
        used, found = which.unique(), model.V.new_zeros(*which.shape, elements + 1)
        for index, part in blocks(model, taken(self._state, used), which.shape[1] * elements // 2):
            wanted = which[part.owner] == used[index, None]
            # Each hypothesis's own slots come first; the rest only fill the batch.
            slots = wanted.argsort(dim=1, descending=True, stable=True)[:, : wanted.sum(1).max()]
            gaussian = Linearisation(model, part, self._readings)
            weights = normal(gaussian.features.field.shape[1], REAL, "weights")
            spread = math.sqrt(1 + _UNDERFIT / pilots * bool(part.has_scatter.any()))
            channel, direct = gaussian.draw(*(spread * x[slots] for x in (weights, modes, noise)))
            is_own = wanted.gather(1, slots)
            where = part.owner[:, None].expand_as(slots)[is_own], slots[is_own]
            found[where] = torch.cat([channel, direct[..., None]], 2)[is_own].nan_to_num(0)
        return found[..., :-1] * self._readings.varies[:, None, None], found[..., -1]
