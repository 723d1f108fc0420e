"""The default estimator of complex readings: paths and scatter, weighed by their evidence.

A measurement that has outliers, drift or single lost readings is fitted again without them.
docs/reference/posterior.md has the model and its formulas.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.estimators.coherent import faults
from irs_torch.estimators.coherent.fit import noise_evidence
from irs_torch.estimators.coherent.gaussian import Gaussian
from irs_torch.estimators.coherent.inference import QUANTILES, Quantiles
from irs_torch.estimators.coherent.modes import Shape
from irs_torch.estimators.coherent.paths import (
    Pilots,
    check_noise,
    effort_of,
    paths_of,
    with_scatter,
)
from irs_torch.estimators.decisions import completed
from irs_torch.estimators.interface import Fit, Inferred, Problem
from irs_torch.estimators.rows import Repeats, as_rows, by_pilots
from irs_torch.estimators.search import NEGLIGIBLE
from irs_torch.estimators.trust import warn_of_no_scatter
from irs_torch.physics.forward import Draws
from irs_torch.physics.posterior import Gaussians
from irs_torch.physics.propagation.scatter import ScatterModes, scatter_modes
from irs_torch.utils import limits
from irs_torch.utils.errors import warn
from irs_torch.utils.tensors import COMPLEX, SINGLE, decibels, filled, positive, power, stream

# Beside white scatter: the shares of one scattered hop, of two, and of the elements' own errors.
_SHAPES = ((0.97, 0, 0.03), (0.7, 0, 0.3), (0, 0.97, 0.03))
# The most fits of one measurement without its faults, and with its lost readings filled in.
_REFITS, _FILLS = 4, 8
# The most entries of the hypotheses' mean channels that are held at once.
_ENTRIES = 2**20


class ShapedPilots(Pilots):
    """The pilots that were read, which ``is_kept`` marks among all, and each shape's modes."""

    def __init__(self, known: Problem, is_kept: Tensor) -> None:
        known = replace(known, W=known.W[:, is_kept])
        super().__init__(known, 2 * min(known.W.shape) <= limits.SCATTER_UNKNOWNS)
        self.most = max(1, known.with_paths(None).open_paths())
        self.is_kept, self.shaped, atoms = is_kept, [], self.atoms
        if not atoms.modes.shape:
            warn_of_no_scatter()
            return
        modes, white, shapes = scatter_modes(atoms.waves, known.W.device), atoms.modes, []
        # On a line at half a wavelength, all scatter is white.
        if (modes.spectra - 1).abs().max() > 1e-6:
            shapes = [
                Shape(x.sqrt(), modes) for x in modes.spectra.new_tensor(_SHAPES) @ modes.spectra
            ]
        # With no pilot to spare, the noise would be judged by the weakest mode, where a path that
        # on-off pilots hardly read passes for noise.
        if known.hides_noise and len(white.values) == len(known.W):
            shapes.append(white.levelled())
        self.shaped = [replace(atoms, modes=white.shaped(x)) for x in shapes]

    @cached_property
    def repeats(self) -> Repeats:
        return Repeats(self.known.W)


class CoherentPosterior(Inferred):
    """Readings ``read`` (T, rows, pilots) as they came, and y (T, rows, kept pilots) as they are
    fitted: without their ``outliers`` and the meter's ``gain``, and with ``is_lost`` filled in.
    """

    def __init__(
        self, known: Problem, model: ShapedPilots, read: Tensor, y: Tensor, is_lost: Tensor
    ) -> None:
        self.known, self.model, self.read, self.is_lost = known, model, read, is_lost
        self.is_filled = is_lost & ~is_lost.all(2, keepdim=True)
        fit, self.scale = model.fit(y, self.is_filled.sum((1, 2)))
        self.y = y.nan_to_num(0) / positive(self.scale)[:, None, None]
        most = known.assumed.paths or model.most
        pool = with_scatter(fit, known.assumed.paths, most, effort_of(known, fit))
        fits = [fit, *map(fit.under, model.shaped)]
        count = max(1, min(QUANTILES, _ENTRIES // (y.shape[1] * len(known.W))))
        self.mixture = Quantiles(fits, pool, count, known.assumed.paths, model.known.hides_noise)
        self.outliers, self.gain = torch.zeros_like(read.real).bool(), torch.ones_like(read[:, :1])
        self.log_prior = torch.zeros_like(self.scale)

    def _of_best(self, function: Callable[[Gaussian], Sequence[Tensor]]) -> list[Tensor]:
        return [x[:, 0] for x in self.mixture.each(self.mixture.best, function)]

    @cached_property
    def checked(self) -> faults.Faults:
        is_kept = self.model.is_kept
        time = (is_kept.nonzero()[:, 0].double() + 0.5) / len(is_kept)

        def check(found: Gaussian) -> faults.Faults:
            y, is_lost = self.y[found.beam.owner], self.is_lost[found.beam.owner]
            return faults.checked(found, self.known.receiver, y, is_lost, time)

        # A reading's prediction from the others needs one level of scatter for all rows.
        best = self.mixture.best._replace(kinds=self.mixture.best.kinds // 2 * 2)
        return faults.Faults(*(x[:, 0] for x in self.mixture.each(best, check)))

    @property
    def is_faulty(self) -> Tensor:
        return (self.checked.outliers.any((1, 2)) | self.checked.drift.any(1)) & (self.scale > 0)

    def refilled(self) -> Tensor:
        receiver = self.known.receiver
        (y,) = self._of_best(lambda x: [faults.refilled(x, receiver, self.y, self.is_filled)])
        return (y * self.scale).where(~self.is_lost | self.is_filled, math.nan)

    def _null(self) -> Tensor:
        """The log evidence (T,) that the readings do not come from a channel.

        They are then noise, or each setting reads an unrelated value that its repeats read again.
        """
        fit, repeats = self.mixture.fits[0], self.model.repeats
        sizes, z = repeats.index.bincount(), self.known.receiver.project(self.y)
        again = fit.rows * (len(repeats.index) - len(sizes))
        if not 0 < again.min() < fit.count.min():
            return fit.null
        between = (power(repeats.total(z)) / sizes).sum((1, 2)).maximum(fit.floor)
        within = (fit.total - between).maximum(fit.floor * again)
        unrelated = noise_evidence(between, fit.count - again, None)[0]
        return fit.null.maximum(unrelated + noise_evidence(within, again, fit.stated)[0])

    def draws(self, count: int, generator: torch.Generator | None) -> Draws:
        channels = self.mixture.draws(count, generator)
        if self.is_filled.any():
            # Filled-in readings are uncertain, and so is the scatter that is fitted to them.
            def back(found: Gaussian) -> list[Tensor]:
                modes = found.atoms.modes
                return [(modes.basis * found.shown[:, None]) @ modes.back]

            normal = torch.randn(count, *self.y.shape[1:], dtype=COMPLEX, generator=generator)
            errors = normal.to(self.y) * self.checked.variances.sqrt() * self.is_filled
            channels += errors @ self._of_best(back)[0]
        # Given the channel, the direct path is its mean residual, with 1 / pilots of the noise.
        W, receiver, scale = self.model.known.W, self.known.receiver, self.scale[:, None, None]
        direct = receiver.direct_gain(self.y)[:, None] - channels @ receiver.direct_gain(W.conj())
        normal = torch.randn(direct.shape[1:], dtype=COMPLEX, generator=generator).to(direct)
        spread = (self.mixture.best.beam.state[..., 1:] / W.shape[1]).sqrt() * receiver.direct
        direct = (direct + spread * normal) * ~self.is_lost.all(2)[:, None] * scale
        channel = self.known.physics.physical(channels.mul_(scale[..., None]))
        return (channel, direct) if self.known.link else (channel[:, :, 0], direct[:, :, 0])

    def _paths(self) -> tuple[Tensor, Tensor]:
        """The params and gains of the likeliest hypothesis with any paths, or the stated number."""
        mixture, told = self.mixture, self.known.assumed.paths
        orders = mixture.kept.orders * (mixture.kept.evidence > -math.inf)
        shown = mixture.likeliest(orders == orders.amax(1, keepdim=True) if told else orders > 0)

        def paths(found: Gaussian) -> tuple[Tensor, Tensor]:
            return paths_of(found.atoms, found.beam, found.solved.point.gains)

        params, gains = (x[:, 0] for x in mixture.each(shown, paths))
        return params, gains * self.scale[:, None, None]

    def summary(self) -> Fit:
        known, is_kept, scale = self.known, self.model.is_kept, self.scale[:, None, None]
        (channel, error, scatter), (params, gains) = self.mixture.decided(), self._paths()
        y = (self.read / self.gain).masked_fill(self.outliers, math.nan)
        reflected = scale * channel @ known.W.conj()
        direct = known.receiver.direct_beside(y, reflected)
        field = direct[..., None] + reflected
        left_out = field.clone()
        left_out[..., is_kept] = scale * (self.y - self.checked.errors)
        log_nfa = (self._null() - self.mixture.evidence).nan_to_num(0) * (self.scale > 0)
        return completed(
            known,
            y * self.gain,
            scale * channel,
            direct,
            field=field * self.gain,
            left_out=left_out * self.gain,
            params=params,
            gains=gains,
            log_false_alarms=log_nfa,
            outliers=self.outliers,
            error_db=decibels(error.nan_to_num(1)).where(self.scale > 0, 0),
            scatter=scatter.nan_to_num(0).clamp(max=1),
            sample=self.draws,
        )

    # The rest is for one measurement of one row.

    @property
    def evidence(self) -> float:
        units = self.mixture.fits[0].count * (math.pi * positive(self.scale**2)).log()
        return float(self.mixture.evidence + self.log_prior - units)

    @property
    def pilots(self) -> Tensor:
        return self.model.is_kept.nonzero()[:, 0]

    @cached_property
    def _best(self) -> Gaussian:
        beam, kinds = self.mixture.best
        return Gaussian(self.mixture.fits[int(kinds) // 2], beam.mapped(lambda x: x[0]))

    def channels(self) -> tuple[Tensor, Tensor]:
        best, kind = self._best, int(self.mixture.best.kinds) // 2
        scatter, shape = (best.mean - best.paths)[0, 0], best.atoms.modes.shape
        if not (shape and isinstance(shape.modes, ScatterModes)):
            return best.mean[0, 0], best.paths[0, 0]
        own = _SHAPES[kind - 1][2] / shape.deviations.square()
        errors = shape.modes.synthesise(shape.modes.seen_through(scatter.conj()).conj() * own)
        return best.mean[0, 0], best.mean[0, 0] - errors

    def regression(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        found, receiver = self._best, self.known.receiver
        gradient = fields.conj() @ found.left(receiver.project(self.y))[0, 0]
        information = fields.conj() @ faults.times_precision(found, receiver, fields[None])[0].T
        return 2 * gradient.real / found.noise, 2 * information.real / found.noise

    def linearised(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        project = self.known.receiver.project
        z, V = project(self.y[0, 0]), project(self.model.known.W.conj()).T
        values, directions = torch.cat([z.real, z.imag]), torch.cat([1 + 0 * z, 1j + 0 * z])
        return V.repeat(2, 1), directions, values, self._best.noise / 2 + 0 * values

    def gaussians(self, most: int, rank: int) -> Gaussians:
        """Each covariance is that of ``rank`` draws."""
        total, generator = self.mixture.quantiles.kinds.shape[1], stream(len(self.pilots), "probes")
        index = ((torch.arange(most) + 0.5) * total / most).long().to(self.y.device)
        chosen, receiver = self.mixture.quantiles.picked(index[None]), self.known.receiver

        def sampled(found: Gaussian) -> list[Tensor]:
            return [torch.cat([found.mean[:, None], found.deviations(rank, generator)], 1)[:, :, 0]]

        (x,), noise = self.mixture.each(chosen, sampled), chosen.beam.state[..., 1]
        direct = -x @ receiver.direct_gain(self.model.known.W.conj())
        errors = torch.randn(rank, dtype=COMPLEX, generator=generator).to(x) * receiver.direct
        direct[..., 0] += receiver.direct_gain(self.y[:, 0])
        direct[..., 1:] += errors * (noise[..., None] / len(self.pilots)).sqrt()
        x = torch.cat([self.known.physics.physical(x), direct[..., None]], 3)
        rows, scale = (x[:, :, 1:] / rank**0.5).to(SINGLE), positive(self.scale)
        return Gaussians(
            torch.full_like(noise, 1 / most), x[:, :, 0], rows, noise, scale, 0 * noise
        )


class PathsAndScatter:
    """Takes complex readings (T, pilots), or (T, rows, pilots)."""

    def __init__(self, known: Problem) -> None:
        self.known = known
        # Scatter alone needs no pilots to spare, but the paths that are asked for do.
        if known.assumed.paths or not known.link:
            known.orders()

    @cached_property
    def _whole(self) -> ShapedPilots:
        return ShapedPilots(self.known, torch.ones_like(self.known.W[0].real).bool())

    def _model(self, is_kept: Tensor) -> ShapedPilots:
        return self._whole if is_kept.all() else ShapedPilots(self.known, is_kept)

    def _filled(self, read: Tensor, y: Tensor) -> CoherentPosterior:
        """One measurement. Readings that only some rows have lost are found by EM."""
        ((_, is_kept),) = by_pilots(y)
        model, y = self._model(is_kept), y[..., is_kept]
        is_lost = y.isnan()
        y = y.where(is_lost.all(2, keepdim=True), filled(y))
        for _ in range(_FILLS):
            found = CoherentPosterior(self.known, model, read, y, is_lost)
            if not found.is_filled.any():
                break
            y, before = found.refilled(), y
            if power(y - before).nansum() < found.scale**2 * found.mixture.best.beam.state[0, 0, 1]:
                break
        return found

    def fitted(self, y: Tensor) -> CoherentPosterior:
        """One measurement, without its faults."""
        read = as_rows(y)
        found = as_read = self._filled(read, read)
        for _ in range(_REFITS):
            if not found.is_faulty:
                break
            outliers, gain = found.outliers.clone(), found.gain.clone()
            is_kept = found.model.is_kept
            outliers[..., is_kept] |= found.checked.outliers
            gain[..., is_kept] *= 1 + found.checked.drift
            units = found.checked.outliers.sum() * 2 * found.scale.log()
            log_prior = found.log_prior + found.checked.log_prior - units
            found = self._filled(read, (read / gain).masked_fill(outliers, math.nan))
            found.outliers, found.gain, found.log_prior = outliers, gain, log_prior
        # A path that only one pilot reads looks like an outlier to the others, so the evidence of
        # the two fits decides.
        is_doubtful = found.outliers.any() and found.evidence < as_read.evidence + NEGLIGIBLE
        return as_read if is_doubtful else found

    def fits(self, y: Tensor) -> Iterator[tuple[Tensor, CoherentPosterior]]:
        """Indices of measurements, and their posterior; a later one overrides an earlier one."""
        y, (elements, pilots) = as_rows(y), self.known.W.shape
        entries = y.shape[1] * max(elements, pilots)
        for rows, is_kept in by_pilots(y):
            is_lost, model = y[rows][..., is_kept].isnan(), self._model(is_kept)
            is_holed = (is_lost.any(2) & ~is_lost.all(2)).any(1)
            alone = rows[is_holed].tolist()
            for part in rows[~is_holed].split(max(1, _ENTRIES // (entries * QUANTILES))):
                if len(part):
                    kept = y[part][..., is_kept]
                    found = CoherentPosterior(self.known, model, y[part], kept, kept.isnan())
                    yield part, found
                    alone += part[found.is_faulty].tolist()
            for row in alone:
                yield rows.new_tensor([row]), self.fitted(y[row : row + 1])

    def __call__(self, y: Tensor) -> Fit:
        parts = list(self.fits(y))
        first = parts[0][1].mixture
        check_noise(self.known, first.fits[0], first.best.beam.state[:, 0, 1], may_be_higher=False)
        found = Fit.placed((rows, x.summary()) for rows, x in parts)
        if self.known.hides_noise and not found.is_trusted.all():
            warn(
                "with no pilot to spare, scatter cannot be told from noise, so error_db is only an "
                "upper bound; give snr_db, or add a pilot"
            )
        return found
