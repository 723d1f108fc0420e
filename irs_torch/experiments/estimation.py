"""From received pilots to a channel."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from operator import mul
from typing import Any

import torch
from torch import Tensor

from irs_torch import estimators
from irs_torch.config.inherit import saved_settings
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_ESTIMATES
from irs_torch.estimators.coherent.linear import with_checked_snr
from irs_torch.estimators.decisions import scored
from irs_torch.estimators.direct_path import check_direct_path
from irs_torch.estimators.interface import NOTHING, Fit, Problem, batch_size, reported_size
from irs_torch.estimators.own import Choice, Own, as_choice
from irs_torch.experiments.result import Estimate, Source, estimate_of
from irs_torch.experiments.scores.simulate import default_estimator
from irs_torch.experiments.setup import Setup, set_up
from irs_torch.physics.phases import check_modulus
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most, warn
from irs_torch.utils.tensors import as_pattern, linear_snr
from irs_torch.utils.terminal import Progress, silent
from irs_torch.utils.threads import threads_for

# These take the SNR as relative to the prior's power, whatever the units of y.
_RELATIVE = ("lmmse", "mixture", "learned")


def readings_of(y: Any, setup: Setup) -> Tensor:
    """y as the receiver reads it, (..., pilots)."""
    meter, (elements, pilots), link = setup.settings, setup.pattern.W.shape, setup.world.link
    readings = setup.world.receiver.accept(y, meter.units, meter.floor, bool(link))
    if readings.ndim <= len(link.axes) or readings.shape[-1] != pilots:
        shared = f", after {' and '.join(link.axes)}" if link else ""
        raise InputError(
            f"y has shape {tuple(readings.shape)} but the pattern has {pilots} pilots; "
            f"put the pilots on the last axis{shared}"
        )
    entries = readings.numel() // pilots * elements
    at_most(entries, limits.BATCH_ENTRIES, "values in the channels", "pass y in smaller batches")
    return setup.world.receiver.saturated(readings, setup.pattern.W)


def problem_of(
    setup: Setup, paths: int | None, snr_db: float | None, device: torch.device
) -> tuple[Choice, Problem]:
    """The estimator, and what it is told. A search does not assume a pattern's paths and SNR."""
    pattern, world, saved = setup.pattern, setup.world, saved_settings(setup.pattern)
    name, assumed = as_choice(setup.settings.estimator), world.assumed
    if world.prior.examples():
        name = name or default_estimator(world)
        is_default = snr_db is None and name in _RELATIVE
        snr_db = world.snr_db - world.gain_db if is_default else snr_db
        assumed = replace(assumed, learn=world.prior.saved_mixture, unit=1.0)
    else:
        assumed = replace(assumed, learn=pattern.mixture.itself if pattern.mixture else None)
        # Saved patterns may hold "ml" as an old default, not as the user's choice.
        is_named = pattern.estimator != "ml" or saved.estimator == "ml"
        suits = pattern.estimator in estimators.suiting(world.receiver) and not assumed.hop
        name = name or (pattern.estimator if suits and is_named else "posterior")
    if name in _RELATIVE or isinstance(name, Own):
        snr_db = saved.snr_db if snr_db is None else snr_db
        paths = paths or saved.paths
    gain_db = world.gain_db if name in _RELATIVE else 0
    noise = None if snr_db is None else 1 / linear_snr(snr_db + gain_db)
    assumed = replace(assumed, paths=paths, bs_paths=setup.given.bs_paths)
    return name, Problem.of(pattern.W.to(device), world, assumed, noise, setup.settings.effort)


def infer_all(flat: Tensor, name: Choice, known: Problem, progress: Progress = silent) -> Fit:
    """The posterior of measurements (T, pilots), or (T, rows, pilots), taken in batches."""
    # An empty batch still needs the shapes of an answer.
    rows = flat if len(flat) else flat.new_zeros(known.link.whole_cells(1), *flat.shape[1:])
    # These two are most of a result, so each batch goes straight into them.
    channel = known.W.new_empty(*rows.shape[:-1], len(known.W))
    reflection, parts, done = known.W.new_empty(len(rows), len(known.W)), [], 0
    with torch.inference_mode(), threads_for(known.W.numel() * known.link.rows):
        solve, size = estimators.build(name, known), batch_size(known.W.shape, known.link)
        for part in rows.split(size if progress is silent else reported_size(size, known)):
            found, own = scored(known, solve(part)), slice(done, done + len(part))
            channel[own], reflection[own] = found.channel, found.reflection
            parts.append(replace(found, channel=NOTHING, reflection=NOTHING))
            done = own.stop
            progress("measurements", done, len(rows))
    # Joined outside, they are ordinary tensors that a caller's autograd can use.
    return replace(Fit.joined(parts), channel=channel, reflection=reflection)


def _under_each_hop(
    flat: Tensor, name: Choice, known: Problem, axes: Sequence[int], progress: Progress
) -> Fit:
    """``infer_all``. Several known hops go with the first of the measurements' ``axes``."""
    hops = known.assumed.hop.each() if known.assumed.hop else []
    if hops and name != "posterior":
        warn(f"only the posterior estimator uses hop; {name} fits each user without it")
    if len(hops) < 2:
        return infer_all(flat, name, known, progress)
    cells = axes[: len(axes) - known.link.shares_hop]
    if len(hops) not in accumulate(cells, mul) or not len(flat):
        raise InputError(
            f"hop holds {len(hops)} different hops, and y begins with the axes {tuple(axes)}; "
            "give one hop, as in hop[0], or one for each entry of y's first axes"
        )
    each = (replace(known, assumed=replace(known.assumed, hop=hop)) for hop in hops)
    parts = zip(flat.chunk(len(hops)), each, strict=True)
    return Fit.joined([infer_all(y, name, own) for y, own in parts])


def estimate_in(
    setup: Setup, y: Any, frequencies_ghz: Any, W: Tensor | None = None, progress: Progress = silent
) -> tuple[Estimate, Choice]:
    """The estimate, and the estimator that made it. ``W`` is the pattern with its graph."""
    readings = readings_of(y, setup)
    # Readings stay on their own device, unless another one is named.
    readings = readings if setup.world.device.type == "cpu" else readings.to(setup.world.device)
    names = setup.world.link.axes
    users = readings.shape[: -1 - len(setup.world.link.names)]
    sizes = readings.shape[-1 - len(names) : -1]
    if names or frequencies_ghz is not None:
        setup = setup.sized(dict(zip(names, sizes, strict=True)), frequencies_ghz)
    world, link, paths = setup.world, setup.world.link, setup.given.paths
    flat = readings.reshape(-1, *readings.shape[len(users) :])
    flat = link.to_rows(flat) if link else flat
    with torch.no_grad():
        name, known = problem_of(setup, paths, setup.given.snr_db, flat.device)
    check_modulus("the pattern", setup.pattern.W, world.beta)
    check_direct_path({"the pattern": setup.pattern.W}, world.physics, [name])
    W = setup.pattern.W if W is None else world.hardware.masked(W, 0)
    is_traced = torch.is_grad_enabled() and (flat.requires_grad or W.requires_grad)
    if is_traced and estimators.is_model_free(name) and len(flat):
        traced = replace(known, W=world.physics.calibrated(W.to(flat.device)))
        posterior = estimators.afresh(name, traced)(flat)
    else:
        if name == "lmmse":
            with torch.inference_mode():
                known = with_checked_snr(known, flat.detach().flatten(0, -2))
        posterior = _under_each_hop(flat.detach(), name, known, users, progress)
    shown = world.receiver.display(y, setup.settings.units)
    is_cascade = name == "posterior" and (link.shares_hop or known.assumed.bs_paths)
    return estimate_of(
        Source(posterior, world, tuple(users), shown), None if is_cascade else paths
    ), name


@takes(*FOR_ESTIMATES)
def estimate(
    y: Any,
    W: Any,
    paths: int | None = None,
    snr_db: float | None = None,
    *,
    surface: Surface | None = None,
    frequencies_ghz: Any = None,
    **settings: Any,
) -> Estimate:
    """Estimate h and alpha_0 from y = alpha_0 + W^H h + n, or from its power; y is (..., pilots).

    W is a matrix (elements, pilots) or a ``Pattern``, which brings its surface, prior, receiver,
    states and calibration. ``snr_db`` is 1 / noise variance; estimators with a learned or
    linear prior take it as relative to that prior's power, whatever the units of y. Without
    ``paths`` the order is chosen for each measurement. ``effort`` is the width of the search.
    Real power readings need ``units`` (db, power or amplitude), unless the pattern brings them.
    ``frequencies_ghz`` are those of shared subcarriers, in place of ``bandwidth_mhz``.

    With ``shared=("users", "antennas")``, y is (..., users, antennas, pilots), and each cell is
    fitted as the base station's hop times its users' own. ``bs_paths`` and ``paths`` are then the
    most that each hop may have. With ``hop``, only the users' own are fitted.

    ``estimator`` is a name, or your own function or module. Through that, ``ls``, ``lmmse`` and
    ``mixture``, gradients reach y and W.

    >>> from irs_torch import Surface, baseline
    >>> W, h = baseline("random", 32, 12), Surface(1, 32).response(torch.tensor([0.3]).double())
    >>> dbm = 20 * (5 + h @ W.conj()).abs().log10() - 90
    >>> found = estimate(dbm, W, receiver="power", units="db")
    >>> round(found.angles.item(), 3), found.trusted.item()
    (0.3, True)
    """
    with torch.no_grad():
        setup = set_up(W, settings_from({"paths": paths, "snr_db": snr_db, **settings}), surface)
    return estimate_in(setup, y, frequencies_ghz, as_pattern(W))[0]
