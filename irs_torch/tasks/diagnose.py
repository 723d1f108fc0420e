"""Why a fit is poor: the usual mistakes, each undone in turn, and what the settings cannot show."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from irs_torch.core.errors import InputError
from irs_torch.estimators.interface import Knowledge
from irs_torch.estimators.trust import TRUSTED
from irs_torch.io.arrays import listed
from irs_torch.model.propagation.geometry import Geometry, Hop
from irs_torch.model.propagation.spherical import waves_for
from irs_torch.model.sector import sector_for
from irs_torch.tasks.estimate import fit_all, knowledge_of, readings_of
from irs_torch.tasks.result import Estimate
from irs_torch.tasks.setup import Setup

# Trusted fits that explain this much are left alone. Of the others, this many are tried again.
_GOOD, _PROBES = 0.97, 5
# A cause is named if correcting it lowers the log NFA by this much; and if it also
# leaves less than this share of what was unexplained.
_MARGIN, _RESIDUAL_RATIO = 4.0, 0.5
# The share of a well-known channel's power that a remedy's paths must hold.
_ALIKE = 0.85
# A narrow search of the first readings is enough to tell a cause.
_EFFORT, _READINGS = 24, 512
# Scatter is worth a note from this share, if the expected loss is this many dB.
_MUCH_SCATTER, _MUCH_LOSS = 0.1, 0.5


def _remedies(y: Tensor, known: Knowledge, setup: Setup) -> Iterator[tuple[str, Tensor, Knowledge]]:
    """Each cause in words, with the readings and the model as they would be without it."""
    W, belief, receiver = known.W, known.belief, known.receiver
    surface, sector, geometry = known.surface, setup.world.sector, setup.world.prior.geometry

    def believing(**changes: Any) -> Knowledge:
        return replace(known, belief=replace(belief, **changes))

    played = setup.pattern.W.to(W.device)
    yield "wrong order: the readings fit when reversed", y.flip(-1), known
    for shift, word in ((-1, "late"), (1, "early")):
        cause = f"wrong order: the readings fit if each came one pilot {word}"
        yield cause, y.roll(shift, -1), known
    if surface.dims == 2:
        by_columns = played.unflatten(0, (surface.columns, surface.rows)).transpose(0, 1)
        cause = "wrong order: the readings fit if the board counts its elements down the columns"
        yield cause, y, known.playing(by_columns.flatten(0, 1).mH)
    if played.imag.any():
        cause = "wrong conjugation: the readings fit if the surface applied W, not conj(W)"
        yield cause + ", or if I and Q are swapped", y, known.playing(played.T)
    for cause, mended, other in receiver.mistakes(y):
        paths = belief.paths and other.assumed_paths(belief.paths)
        yield cause, mended, known.with_paths(paths).with_physics(receiver=other)
    if not receiver.direct:
        cause = "a direct path: the readings fit with one; use --direct unknown"
        yield cause, y, known.with_physics(receiver=replace(receiver, direct=True))
    if belief.paths:
        cause = "too few paths: more of them fit; raise --paths, or leave it out"
        yield cause, y, known.with_paths(None)
    if sector != sector_for(surface):
        base = replace(geometry.base, directions=None)
        users = replace(geometry.users, directions=None)
        anywhere = waves_for(
            surface, sector_for(surface), replace(geometry, base=base, users=users)
        )
        cause = "a path outside the range of angles; widen it, or check the elements' order"
        yield cause, y, believing(waves=anywhere)
    # Only distances in wavelengths matter, so any carrier will do where none is known.
    near = replace(geometry, wavelength=geometry.wavelength or 1.0)
    near = Geometry(
        near.base, Hop(near.users.directions, (near.diagonal(surface), 1e9)), near.wavelength
    )
    cause = "near field: a nearer, curved wave fits; give --bs-distance and --user-distance"
    yield cause, y, believing(waves=waves_for(surface, sector, near), paths=None)


def _accounts_for(paths: Tensor, found: Estimate, rows: Tensor) -> bool:
    """Where the channel is well known, a remedy's paths must be that channel, not mimic scatter."""
    if not found.loss_db.numel() or found.loss_db.flatten()[rows].median() > _MUCH_LOSS:
        return True
    channels = normalize(found.channel.reshape(-1, paths.shape[-1])[rows], dim=-1)
    paths = normalize(paths, dim=-1)
    alike = torch.stack([(x * channels).sum(-1).abs() for x in (paths, paths.conj())]).amax(0)
    return bool(alike.square().median() > _ALIKE)


@torch.no_grad()
def likely_cause(setup: Setup, y: Any, found: Estimate, paths: int | None) -> str:
    """Why some fits are poor, or "" if none is or if the model suits them as it is."""
    explained = found.explained.flatten()
    trusted = found.trusted.flatten()
    if found.scatter.numel() and found.paths.any():
        # Scatter can absorb the residual of a wrong set-up, so count the paths' share alone.
        explained = explained * (1 - found.scatter.flatten())
    poor = ~trusted if 4 * (~trusted).sum() > len(trusted) else ~trusted | (explained < _GOOD)
    if not poor.any() or (setup.world.link and trusted.all()):
        return ""
    if setup.world.link and setup.pattern.mixture and setup.pattern.mixture.array:
        return "too few pilots to tell where a user is, or readings unlike the examples"
    if setup.world.link:
        return "axes in another order, or rows with paths of their own; check --axes and --shared"
    rows = poor.nonzero()[:, 0]
    rows = rows[:: math.ceil(len(rows) / _PROBES)]
    readings = readings_of(y, setup)
    readings = readings.reshape(-1, readings.shape[-1])[rows, :_READINGS]
    setup = replace(setup, pattern=replace(setup.pattern, W=setup.pattern.W[:, :_READINGS]))
    with suppress(InputError):
        plain = setup.telling(estimator="ml", effort=_EFFORT)
        known = knowledge_of(plain, paths, None, readings.device)[1]
        fit = fit_all(readings, "ml", known)
        threshold = min(TRUSTED, float(fit.log_false_alarms.median()) - _MARGIN)
        unexplained = 1 - fit.explained.median()
        causes = {}
        for cause, other, knowing in _remedies(readings, known, setup):
            with suppress(InputError):
                fit = fit_all(other, "ml", knowing)
                if (
                    fit.log_false_alarms.median() < threshold
                    and 1 - fit.explained.median() < _RESIDUAL_RATIO * unexplained
                    and _accounts_for(fit.channel, found, rows)
                ):
                    causes[cause] = float(fit.log_false_alarms.median())
        if causes:
            return min(causes, key=lambda cause: causes[cause])
    if trusted.all():
        return ""
    return "noise, or more paths than these pilots can tell apart; take more readings"


def _aliases(lattice: Tensor, setup: Setup, found: Estimate) -> Iterator[str]:
    """Blocks of b elements that switch together see angles 2 / b apart alike, but for a gain."""
    world, surface = setup.world, setup.world.surface
    if not found.paths.flatten()[:1].any():
        return
    angles = found.angles.reshape(-1, surface.dims)[0].tolist()
    for angle, axis, (low, high) in zip(angles, surface.axes, world.sector.ranges, strict=True):
        changes = lattice.diff(dim=1 - axis).abs().amax((axis, 2)) > 1e-9
        size = math.gcd(*(changes.nonzero()[:, 0] + 1).tolist())
        if size < 2:
            continue
        twins = ((angle + 2 * k / size + 1) % 2 - 1 for k in range(1, size))
        if others := sorted((x for x in twins if (x - low) % 2 <= high - low), key=abs):
            yield (
                f"the settings switch blocks of {size} {('columns', 'rows')[axis]}, which cannot "
                f"tell the first path's psi of {angle:.3f} from "
                f"{listed(f'{x:.3f}' for x in others)}; the setting suits them all, and the one "
                "nearest to 0 needs the weakest path"
            )


def blind_spots(setup: Setup, found: Estimate) -> Iterator[str]:
    """What the settings that were played cannot show."""
    world, surface = setup.world, setup.world.surface
    V = world.receiver.project(setup.pattern.W)
    lattice = V.unflatten(0, (surface.rows, surface.columns))
    for axis, line, angle in ((0, "column", "elevation"), (1, "row", "azimuth")):
        if surface.dims == 2 and not lattice.diff(dim=axis).abs().max() > 1e-9:
            yield f"every setting switches whole {line}s, so a path's {angle} is unseen: a guess"
    yield from _aliases(lattice, setup, found)
    if not found.loss_db.numel() or not found.paths.any():
        return
    controls, rank = world.hardware.controls(surface.elements), int(torch.linalg.matrix_rank(V))
    seen = min(2 * rank, world.receiver.numbers(V.shape[1], controls))
    is_costly = (found.scatter > _MUCH_SCATTER) & (found.loss_db > _MUCH_LOSS)
    if seen < 2 * controls and is_costly.any():
        yield (
            f"these settings show at most {seen} of the channel's {2 * controls} real numbers, and "
            "its scatter in the others is unseen; the setting hedges, and other settings would help"
        )
