"""Which of the usual wirings are worth a trial: those under which one path explains much."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from irs_torch.estimators.board.layouts import Arrangement, Layout, layouts, uprights
from irs_torch.estimators.board.trial import Sounding
from irs_torch.estimators.dictionary import GRID_DENSITY
from irs_torch.physics.hardware import places_of
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.scatter import scatter_modes
from irs_torch.utils.tensors import COMPLEX, SINGLE, per_block, phasor, power, unit_rows

# The places and the common phases at which a layout's tiles are fitted, and the places kept.
_PLACES, _PHASES, _ASSIGNED = 12, 12, 6
# The steps of the local search, and the powers of scatter over the noise that are tried.
_EXPANDED, _SCATTERS = 10, (0.0, 0.4, 1.5)
# This model is coarser than a trial's, so it is charged only this share of a wiring's cost.
CHARGED = 0.5
# The noise that a scan assumes, over the power that a white channel gives a reading.
_NOISE = 0.05
# The most readings in a scan.
_SCANNED = 200
# Keeps a perfect fit finite.
_NEARLY_ALL = 0.999


def log_odds(share: Tensor, numbers: float) -> Tensor:
    """Of a fit that explains this share of so many complex numbers, against none."""
    return -numbers * (-share.clamp(max=_NEARLY_ALL)).log1p()


class Matcher:
    """Scores wirings by the channel of each place, as one path plus scatter plus white noise.

    For the channel c in the elements' order, the path u and the covariance C of the rest,

        log odds = -n log(c^H C^-1 c - max_u |u^H C^-1 c|^2 / u^H C^-1 u),   det C = 1
    """

    def __init__(self, waves: Waves, numbers: float) -> None:
        params = waves.grid(*GRID_DENSITY[waves.surface.dims]).points(None)
        parts = params.split(per_block(waves.surface.elements))
        self._paths = torch.cat([unit_rows(waves.response(x)).conj().to(SINGLE) for x in parts])
        modes = scatter_modes(waves, torch.device("cpu"))
        variances = 1 + modes.spectra.new_tensor(_SCATTERS)[:, None] * modes.spectra[0]
        self._precisions = (variances.log().mean(1, keepdim=True).exp() / variances).float()
        self._modes = modes.synthesise(torch.eye(waves.surface.elements, dtype=COMPLEX)).to(SINGLE)
        self._sizes = self._precisions @ power(self._modes @ self._paths.T)
        self.numbers = min(numbers, waves.surface.elements)
        self._layouts = layouts(waves.surface)
        self._phases = phasor(2 * math.pi / _PHASES * torch.arange(_PHASES))

    def odds(
        self, channel: Tensor, lit: Tensor, each: Sequence[Arrangement]
    ) -> dict[Arrangement, float]:
        """Less the charge for each one's cost. ``lit`` has the feed's phases."""
        channel = normalize(channel.cpu(), dim=0).to(SINGLE)
        ordered = torch.stack([channel[places_of(x.wiring())] for x in each]) * lit.conj()
        modes = ordered @ self._modes.mH
        along = power((modes * self._precisions[:, None]) @ self._modes @ self._paths.T)
        left = self._precisions @ power(modes).T - (along / self._sizes[:, None]).amax(-1)
        odds = log_odds(1 - left.amin(0), self.numbers).tolist()
        return {x: value - CHARGED * x.cost for x, value in zip(each, odds, strict=True)}

    def _assigned(self, layout: Layout, channel: Tensor, paths: Tensor) -> Iterator[Arrangement]:
        """Given a path and its phase, placing the tiles is an assignment problem."""
        from scipy.optimize import linear_sum_assignment

        overlaps = torch.einsum("ton,gqn->gtoq", channel[layout.places()], paths)
        bounds = power(overlaps).amax((2, 3)).sqrt().sum(1)
        upright = overlaps[:, :, 0].diagonal(dim1=1, dim2=2).sum(1).abs()
        picks = torch.cat([x.topk(min(_PLACES, len(x))).indices for x in (bounds, upright)])
        real = (overlaps[picks, None] * self._phases[:, None, None, None]).real
        reach = real.amax((3, 4)).sum(2).max().clamp(max=_NEARLY_ALL)
        slope = 2 * self.numbers * reach / (1 - reach**2)
        worth, turns = (slope * real - CHARGED * layout.tile_costs()).max(3)
        totals, phases = worth.amax(3).sum(2).max(1)
        for place in totals.topk(min(_ASSIGNED, len(totals))).indices:
            tiles, positions = linear_sum_assignment(-worth[place, phases[place]].numpy())
            own = turns[place, phases[place], tiles, positions]
            yield Arrangement(layout, tuple(own.tolist()), tuple(positions.tolist()))

    def __call__(self, channel: Tensor, lit: Tensor, own: Arrangement) -> dict[Arrangement, float]:
        """The arrangements met in a local search from the best of every layout, with their odds."""
        channel = normalize(channel.cpu(), dim=0).to(SINGLE)
        starts: list[Arrangement] = []
        for _, (first, *others) in groupby(self._layouts, lambda x: x.tile):
            paths = self._paths[:, first.elements()].mul_(lit.conj()[first.elements()])
            starts += [x for y in (first, *others) for x in self._assigned(y, channel, paths)]
        found = self.odds(channel, lit, list(dict.fromkeys([own, *starts])))
        # Each step expands the best arrangement that has not been, and first the present one.
        expanded: list[Arrangement] = []
        for _ in range(_EXPANDED):
            new = [x for x in own.neighbours() if x not in found]
            found |= self.odds(channel, lit, new) if new else {}
            expanded.append(own)
            own = max(found, key=lambda x: -math.inf if x in expanded else found[x])
        return found


def _whitener(settings: Tensor, has_direct: bool) -> Tensor:
    """For readings of a white channel, whatever the wiring. Without it, a search's many settings
    near one beam would count as that many proofs of the wiring that it assumed.
    """
    rows = pad(settings / settings.norm() * len(settings) ** 0.5, (0, 1), value=10.0 * has_direct)
    values, vectors = torch.linalg.eigh((rows @ rows.mH).real)
    return (vectors * (values + _NOISE).rsqrt()).to(SINGLE)


def _explained(a: Tensor, y: Tensor, parts: int) -> Tensor:
    """The share of y that a complex gain on each a explains; of real y, through the real part.

    Both have a norm of 1.
    """
    overlap, roundness = a.conj() @ y, a.square().sum(1) * (2 - parts)
    size = 1 / _NEARLY_ALL
    explained = size * power(overlap) - (roundness * overlap.square()).real
    return 2 / parts * explained / (size**2 - power(roundness))


def scanned(
    sounding: Sounding, guesses: Sequence[Tensor]
) -> Iterator[tuple[float, Tensor, Arrangement]]:
    """Each guess at the states under each plain arrangement, with the log odds of its best beam.

    This needs no phases. The readings are regressed on the field a of a beam, and on |a|. Beams in
    all directions are tried, so mirror images score alike.
    """
    known, is_read = sounding.known, ~sounding.y.isnan()
    surface, law, focus = known.surface, known.receiver.likelihood, known.assumed.waves.focus()
    y, commands = law.values(sounding.y[is_read]), sounding.commands[is_read]
    y, commands = (x[:: math.ceil(len(y) / _SCANNED)] for x in (y, commands))
    whiten = _whitener(guesses[0][commands], known.receiver.direct)
    y, bins = unit_rows((y / y.norm()).to(SINGLE) @ whiten), [2 * n for n in surface.sizes]
    for arrangement in uprights(surface):
        indices = commands[:, places_of(arrangement.wiring())]
        for states in guesses:
            settings = known.physics.physical(
                states[indices] * (1 if focus is None else focus.to(y))
            )
            fields = torch.fft.fftn(surface.to_lattice(settings.to(y)), bins).flatten(1).T
            linear, sizes = (unit_rows(x @ whiten) for x in (fields, fields.abs().to(y)))
            share = _explained(linear, y, law.parts).maximum(power(sizes @ y))
            odds = float(log_odds(share.max(), law.parts * len(y) / 2))
            yield odds - arrangement.cost, states, arrangement
