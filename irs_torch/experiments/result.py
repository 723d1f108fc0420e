"""``Estimate``: an estimator's posterior in the user's own axes, units and angles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.estimators.interface import NOTHING, PER_ROW, Fit
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import wrap
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most, whole
from irs_torch.utils.tensors import COMPLEX, TINY, as_tensor

PER_CELL = ("hop", "hop_error_db")
# What only a posterior gives, in the order of a saved table's last columns.
FIGURES = ("loss_db", "scatter", "outliers", "error_db", *PER_CELL)
# Delays are periodic in the symbol, and are shown in [-_EARLY, 1 - _EARLY) of it.
_EARLY = 1 / 16


class Source(NamedTuple):
    """The posterior behind an estimate, the leading axes of y, and a field as y would show it."""

    posterior: Fit
    world: Scenario
    users: tuple[int, ...]
    shown: Callable[[Tensor], Tensor]

    def outer(self, x: Tensor, has_rows: bool = True) -> Tensor:
        """(T, rows, ...) in the user's own axes. An empty batch was fitted as one measurement."""
        x = x[: math.prod(self.users)]
        x = self.world.link.from_rows(x) if has_rows and self.world.link else x
        return x.reshape((*self.users, *x.shape[1:]))


class _WithPosterior:
    """In a slot, so that an estimate's ``vars``, copies and pickles hold tensors alone."""

    __slots__ = ("_source",)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


@dataclass(frozen=True, eq=False)
class Estimate(_WithPosterior):
    """Tensors that share the leading axes of y.

    ``angles`` (..., paths), or planar (..., paths, 2), and ``gains`` (..., paths) list the
    strongest path first. ``paths`` (...) counts them; slots past the count hold zeros. The linear
    estimators find no paths. ``channel`` (..., elements) is h and ``direct`` (...) is alpha_0.
    ``reflection`` (..., elements) holds the physical coefficients for the data phase.

    ``fitted`` (..., pilots) is what the fit would read, in the units of y. ``explained`` (...) is
    the share of the readings' variation that it explains, and ``trusted`` (...) whether chance
    could not have done so.

    ``azimuth_deg``, ``elevation_deg`` and ``distance_m`` (..., paths) locate each path as seen from
    the surface's centre. They are empty unless the base station's position is known.

    With shared axes, only ``gains``, ``direct``, ``channel`` and ``fitted`` have them.
    ``bs_angles`` are normalised angles at the base station, ``delays`` shares of the symbol, and
    ``delays_s`` the same in seconds. ``combiner``, shaped as ``direct``, has the antennas' weights:
    multiply and sum.

    ``loss_db`` (...) is the expected loss of ``reflection`` below the hardware's best setting.
    ``scatter`` (...) is the share of the channel's power outside its paths, and ``outliers``,
    shaped as y, marks the readings that were set aside as more likely faults than not. They and
    ``draw`` need the ``posterior`` or ``learned`` estimator; with any other they are empty. So does
    ``error_db`` (...), the NMSE of ``channel`` that the posterior expects.

    With shared antennas, ``hop`` (..., antennas, elements) is the base station's, at a mean power
    of 1, and ``hop_error_db`` (...) its expected NMSE. Users who share it have one between them.
    """

    angles: Tensor
    gains: Tensor
    paths: Tensor
    direct: Tensor
    channel: Tensor
    reflection: Tensor
    explained: Tensor = NOTHING
    trusted: Tensor = NOTHING
    fitted: Tensor = NOTHING
    azimuth_deg: Tensor = NOTHING
    elevation_deg: Tensor = NOTHING
    distance_m: Tensor = NOTHING
    bs_angles: Tensor = NOTHING
    delays: Tensor = NOTHING
    delays_s: Tensor = NOTHING
    combiner: Tensor = NOTHING
    loss_db: Tensor = NOTHING
    scatter: Tensor = NOTHING
    outliers: Tensor = NOTHING
    error_db: Tensor = NOTHING
    hop: Tensor = NOTHING
    hop_error_db: Tensor = NOTHING

    def draw(self, count: int, generator: torch.Generator | None = None) -> Channels:
        """Channels (count, ..., elements) and direct paths (count, ...) from the posterior.

        They hold scatter too, so their ``angles`` and ``gains`` are empty.
        """
        entries = whole("count", count, 1, limits.TRIALS) * self.channel.numel()
        at_most(entries, limits.BATCH_ENTRIES, "values in the draws", "draw fewer at once")
        source = source_of(self)
        if source.posterior.is_point:
            raise InputError(
                "this estimator has no posterior to draw from; use estimator posterior, the default"
            )
        channel, direct = (
            torch.stack([source.outer(x) for x in part.unbind(1)])
            for part in source.posterior.draw(count, generator)
        )
        return Channels(channel, direct, channel.real[..., :0], channel[..., :0])

    def predict(self, settings: Any) -> Tensor:
        """The readings (..., count), in the units of y, of physical coefficients (elements, count).

        For power it is the mean amplitude over the posterior, with the noise floor.
        """
        source, elements = source_of(self), self.channel.shape[-1]
        given = as_tensor(
            "settings", getattr(settings, "reflection", settings), COMPLEX, self.channel.device
        )
        if given.ndim not in (1, 2) or len(given) != elements:
            raise InputError(
                f"settings must be {elements} elements x count, not of shape {tuple(given.shape)}"
            )
        rows = given.reshape(elements, -1).T
        at_most(self.direct.numel() * len(rows), limits.BATCH_ENTRIES, "readings", "predict fewer")
        field = source.outer(source.posterior.predict(source.world.physics, rows))
        return source.shown(field).reshape((*self.direct.shape, *given.shape[1:]))


def source_of(found: Estimate) -> Source:
    if (source := getattr(found, "_source", None)) is None:
        raise InputError(
            "a copy of an estimate has no posterior; use the one that estimate returned"
        )
    return cast(Source, source)


def _locations(params: Tensor, world: Scenario) -> dict[str, Tensor]:
    """What the scenario can tell of each path, from its params (T, L, width)."""
    link, waves, geometry = world.link, world.prior.waves, world.prior.geometry
    angles = params[..., : world.surface.dims]
    found: dict[str, Tensor | None] = {"angles": world.surface.outer_angles(angles)}
    if (directions := geometry.directions(world.surface, world.sector, angles)) is not None:
        found["azimuth_deg"], found["elevation_deg"] = directions.unbind(-1)
    found["distance_m"] = waves.distances(params) if geometry.base.is_one_point else None
    if params.shape[-1] > waves.dims:
        bs_angles, delays = link.split_angles(params[..., waves.dims :])
        found["bs_angles"] = None if bs_angles is None else wrap(bs_angles)
        if delays is not None:
            found["delays"] = shown = (delays + _EARLY) % 1 - _EARLY
            found["delays_s"] = shown * link.symbol_s if link.symbol_s else None
    return {name: x for name, x in found.items() if x is not None}


def _paths_of(fit: Fit, world: Scenario, paths: int | None) -> dict[str, Tensor]:
    """The fields with one slot a path. Slots past a measurement's count hold zeros."""
    is_path = fit.gains.any(1) if world.link else fit.gains != 0
    counts = is_path.sum(1)
    width = paths or (int(counts.max()) if len(counts) else 0)
    found = {
        name: x * (is_path[:, :width, None] if x.ndim > 2 else is_path[:, :width])
        for name, x in _locations(fit.params[:, :width], world).items()
    }
    return found | {"gains": fit.gains[..., :width], "paths": counts}


def _combiner(fit: Fit, link: Link) -> Tensor:
    """Maximum-ratio weights (T, rows) over the antennas, under the fit's own setting."""
    field = fit.direct + (fit.channel @ fit.reflection[..., None])[..., 0]
    unit = torch.nn.functional.normalize(field.unflatten(1, link.shape), dim=2, eps=TINY)
    return unit.flatten(1).conj().resolve_conj()


def estimate_of(source: Source, paths: int | None) -> Estimate:
    fit, link = source.posterior, source.world.link
    # What an estimator does not give is empty along its last axis.
    empty, has_antennas = fit.explained[:, None][:, :0], "antennas" in link.names
    each = {x.name: fit.tensors.get(x.name, empty) for x in fields(Estimate)}
    each |= _paths_of(fit, source.world, paths) | {
        "trusted": fit.is_trusted,
        "fitted": source.shown(fit.field),
        "outliers": fit.tensors.get("outliers", fit.field[..., :0] != 0),
        "combiner": _combiner(fit, link) if has_antennas else fit.reflection[:, :0],
    }
    per_row = (*PER_ROW, "fitted", "combiner") if has_antennas else (*PER_ROW, "fitted")
    each = {name: source.outer(x, name in per_row) for name, x in each.items()}
    if link.shares_hop:
        each |= {x: each[x].select(len(source.users) - 1, 0).clone() for x in PER_CELL}
    found = Estimate(**each)
    object.__setattr__(found, "_source", source)
    return found


def user_by_user(found: Estimate) -> Estimate:
    """With the users of all cells on one leading axis, for tables. Its hop is the first cell's."""
    source = source_of(found)
    if not source.world.link.shares_hop:
        return found
    return estimate_of(source._replace(users=(math.prod(source.users),)), None)
