"""The check that a meter follows the surface, through noise and lag (docs/reference/live.md)."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.lab.bench import Bench, Row, Spent
from irs_torch.lab.opening import beams
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.tensors import squared

# The sequential test passes and fails at these odds.
_PASS, _FAIL = 100.0, 0.01
_MOST_REPLAYS = 6
# Hypotheses for a replay's error, as shares of the readings' standard deviation.
_ERRORS = (0.03, 0.1, 0.2, 0.4)
# The probability that a replay is an outlier.
_OUTLIER = 0.05
# The wait between the second and third readings of a held setting.
LONG_WAIT_S = 0.5
_FEWEST_HELD, _MOST_HELD = 4, 12
# The false-alarm rates of the tests for an effect and for lag.
_NO_EFFECT, _NO_LAG = 0.002, 0.02
# A first reading lags if it still shows this share of the step from the previous setting.
_LAGGING = 0.1
# A settled reading is within so many standard deviations of the noise.
_DEVIATIONS = 4.0
# The meter's resolution is estimated from so many of the latest readings.
_LATEST = 512
# A sweep ends once so many beams have stood out.
_STANDING = 3


class _NoEffect(Exception):
    """The settings read alike, within the noise."""


class _Held(NamedTuple):
    """Four readings of each of some settings, their values (settings, 4), and the variance of the
    noise in the last two.
    """

    rows: list[list[Row]]
    y: Tensor
    noise: Tensor


def _step(y: Tensor) -> Tensor:
    """The meter's resolution, squared. Quantisation can hide its noise."""
    gaps = squared(y[-_LATEST:, None] - y[-_LATEST:])
    return gaps.where(gaps > 0, math.inf).min()


def _extremes(y: Tensor) -> list[int]:
    """Indices from both ends of the readings' range, in turn."""
    farthest = y[squared(y - y.mean()).argmax()] - y.mean()
    order = (y * farthest.conj()).real.argsort().tolist()
    return list(chain.from_iterable(zip(order, order[::-1], strict=True)))[: len(order)]


def _replays(bench: Bench, rows: list[Row]) -> Iterator[float]:
    """The log of the odds that the meter follows the surface, after each replay."""
    y = bench.values(rows)
    variance, dims = float(y.var()), bench.law.parts
    errors = (variance * y.real.new_tensor(_ERRORS).square()).maximum(_step(y))
    if not errors.isfinite().all():
        return
    fits = torch.zeros_like(errors)
    for index in _extremes(y)[:_MOST_REPLAYS]:
        row = bench.take(rows[index].setting, "check")
        if not row.is_valid:
            continue
        again = bench.values([row])[0]
        miss = squared(again - y[index])
        log_ratio = squared(again - y.mean()) / variance - miss / errors + (variance / errors).log()
        fits += torch.logaddexp(dims / 2 * log_ratio, torch.full_like(fits, math.log(_OUTLIER)))
        yield float(fits.logsumexp(0)) - math.log(len(fits))
        if miss > variance:
            # One of the two readings may be interference, and a third lets the fit tell which.
            bench.take(row.setting, "check")


def _is_above(ratio: Tensor, counts: tuple[int, int], rate: float) -> bool:
    """An F-test of a ratio of variances, with ``counts`` degrees of freedom."""
    from scipy.special import fdtrc

    return bool(fdtrc(*counts, float(ratio)) < rate)


def _has_effect(y: Tensor, least_noise: Tensor) -> bool:
    """One-way analysis of variance, of readings (settings, repeats)."""
    count, repeats = y.shape
    means = y.mean(1)
    # Drift inflates the variance of the means, but hardly their successive differences.
    spread = means.var().minimum(squared(means.diff()).mean())
    # Quantisation error does not average out.
    ratio = spread / (y.var(1).mean() / repeats + least_noise)
    return _is_above(ratio, (count - 1, count * (repeats - 1)), _NO_EFFECT)


def _held(bench: Bench, settings: Tensor) -> _Held:
    held: list[list[Row]] = []
    waits = (bench.settle_s, 0, max(LONG_WAIT_S, bench.settle_s), 0)
    for turn, setting in enumerate(settings, 1):
        rows = [bench.once(setting, "check", wait_s) for wait_s in waits]
        if all(row.is_valid for row in rows):
            held.append(rows)
        if len(held) < _FEWEST_HELD:
            continue
        y = torch.stack([bench.values(rows) for rows in held])
        settled = y[:, 2:]
        least = 1e-4 * settled.mean(1).var() + _step(bench.values(bench.valid_rows)) / 12
        # Lag spoils the first two readings. As a last try, all four may show a weaker effect.
        if _has_effect(settled, least) or (turn == len(settings) and _has_effect(y, least)):
            return _Held(held, y, settled.var(1).mean() + least)
    raise _NoEffect


def _lags(held: _Held) -> bool:
    """Regress each first reading's error on the step back to the previous setting's reading."""
    settled = held.y[:, 2:].mean(1)
    early, back = held.y[1:, 0] - settled[1:], -settled.diff()
    share = (early * back.conj()).real.sum() / squared(back).sum()
    ratio = share**2 * squared(back).sum() / (1.5 * held.noise)
    return bool(share > _LAGGING) and _is_above(ratio, (1, len(settled)), _NO_LAG)


def _follows(bench: Bench, held: _Held) -> bool:
    """Whether readings have settled after jumps between the highest and lowest held settings."""
    settled, first = held.y[:, 2:].mean(1), len(bench.rows)
    # The board still has the last held setting, so that one goes second.
    for index in sorted(_extremes(settled)[:2], key=lambda i: i == len(settled) - 1):
        row = bench.take(held.rows[index][0].setting, "check")
        if not squared(bench.values([row])[0] - settled[index]) < _DEVIATIONS**2 * held.noise:
            bench.mark_stale(bench.rows[first:])
            return False
    return True


def _outwait(bench: Bench, held: _Held) -> None:
    """Outlast the lag. Try longer waits, which cost no readings, then discarding, then both."""
    settle_s = bench.settle_s
    long_s = settle_s + max(LONG_WAIT_S, settle_s)
    tries = [(max(2 * settle_s, long_s / 4), 0), (long_s, 0), (settle_s, 1), (settle_s, 2)]
    for bench.settle_s, bench.discard in tries:
        if _follows(bench, held):
            break
    else:
        bench.settle_s = long_s
    discards = f" and discards {bench.discard} reading(s)" if bench.discard else ""
    warn(
        "the readings lagged behind the settings, so each now waits "
        f"{1000 * bench.settle_s:.0f} ms{discards}"
    )


def _diagnose(bench: Bench, settings: Tensor, is_resumed: bool) -> None:
    earlier = list(bench.rows)
    held = _held(bench, settings[:_MOST_HELD])
    if _lags(held):
        settled = {row for rows in held.rows for row in rows[2:]}
        bench.mark_stale([row for row in bench.rows if row not in settled])
        _outwait(bench, held)
    elif is_resumed:
        warn("the bench no longer reads as in the log, so the earlier readings are set aside")
        bench.mark_stale(earlier)


def _check(bench: Bench, settings: Tensor, is_resumed: bool) -> None:
    rows = bench.valid_rows
    log_odds, has_failed = 0.0, False
    try:
        for log_odds in _replays(bench, rows):
            if log_odds > math.log(_PASS):
                return
            if log_odds < math.log(_FAIL):
                break
        has_failed = log_odds < 0
        _diagnose(bench, settings, is_resumed)
    except Spent:
        if has_failed or _step(bench.values(rows)).isinf():
            raise InputError(
                "the readings do not follow the settings, through lag, noise, a frozen meter or a "
                "surface with no effect; allow more readings, to tell which"
            ) from None
        if log_odds or not is_resumed:
            warn("the budget was too small to check the bench")


def _swept(bench: Bench, beams: Tensor) -> Tensor:
    """The beams that read highest and lowest. One must stand out from the readings so far."""
    before = bench.values(bench.valid_rows)
    reach = _DEVIATIONS * before.std() + 1e-9 * before.abs().max()
    rows, standing = [], 0
    for beam in beams:
        row = bench.take(beam, "beams")
        if row.is_valid:
            rows.append(row)
            standing += int((bench.values([row]) - before.mean()).abs() > reach)
        if standing >= _STANDING and len(rows) >= _MOST_HELD:
            break
    if not standing:
        raise _NoEffect
    return torch.stack([rows[i].setting for i in _extremes(bench.values(rows))])


def check(bench: Bench, settings: Tensor, known: Problem, is_resumed: bool) -> None:
    """Test, after the opening ``settings``, that the meter follows the surface.

    The lowest and highest readings are replayed. A meter that follows repeats them, while noise
    and lag give typical values; Wald's sequential test decides, mostly after two readings. If it
    fails, some settings are each held for four readings, which tells noise from lag. If those
    show no effect, beams are tried, which move the field sqrt(elements) times as far.

    It may lengthen the bench's wait. If it fails, it marks its readings as stale, so that a
    resumed run does not fit them.
    """
    first = len(bench.rows)
    try:
        try:
            _check(bench, settings, is_resumed)
        except _NoEffect:
            _check(bench, _swept(bench, beams(known)), False)
            warn("random settings do not show in the readings, so the run began from beams")
    except (_NoEffect, Spent):
        # A meter that gives a single value may have been stuck since before the check.
        values = {x.means[0] for x in bench.rows[first:] if x.is_valid}
        if len(values) == 1:
            bench.mark_stale([x for x in bench.valid_rows if x.means[0] in values])
        bench.mark_stale(bench.rows[first:])
        raise InputError(
            "the surface changes the reading no more than the noise does; check that the board "
            "switches and that the meter is tuned to the link, in its range and not frozen; "
            "or average more, wait longer, or allow more readings"
        ) from None
    except InputError:
        bench.mark_stale(bench.rows[first:])
        raise
