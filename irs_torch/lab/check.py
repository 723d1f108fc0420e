"""Tests of the bench: for a meter that is noisy, lags or is frozen (docs/reference/live.md)."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain

import torch
from torch import Tensor

from irs_torch.lab.bench import Bench, Row, Spent, mean_of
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
# So many equal readings in a row are tested; twice as many after each false alarm, up to a limit.
_FIRST_RUN, _LONGEST_RUN = 4, 16
# The test for a frozen meter replays so many settings, chosen from so many earlier readings.
REPLAYS, _KEPT = 2, 512


class _Unmoved(Exception):
    """These held settings read alike, within the noise."""

    def __init__(self, held: list[list[Row]]) -> None:
        self.values = {row.value for rows in held for row in rows}


def _values(bench: Bench, rows: list[Row]) -> Tensor:
    y = bench.law.values(torch.stack([row.y for row in rows]))
    return y if y.ndim == 1 else bench.projected(y)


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
    y = _values(bench, rows)
    variance, dims = float(y.var()), bench.law.parts
    errors = (variance * y.real.new_tensor(_ERRORS).square()).maximum(_step(y))
    if not errors.isfinite().all():
        return
    fits = torch.zeros_like(errors)
    for index in _extremes(y)[:_MOST_REPLAYS]:
        if not (row := bench.take(rows[index].setting, "check")).is_valid:
            continue
        again = _values(bench, [row])[0]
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


def _held(bench: Bench, settings: Tensor) -> tuple[list[list[Row]], Tensor]:
    """Four readings of each of some settings, and the variance of the noise in the last two."""
    held: list[list[Row]] = []
    waits = (bench.settle_s, 0, max(LONG_WAIT_S, bench.settle_s), 0)
    settings = settings[:_MOST_HELD]
    for turn, setting in enumerate(settings, 1):
        rows = [bench.once(setting, "check", wait_s) for wait_s in waits]
        if all(row.is_valid for row in rows):
            held.append(rows)
        if len(held) < _FEWEST_HELD:
            continue
        y = torch.stack([_values(bench, rows) for rows in held])
        settled = y[:, 2:]
        step = _step(_values(bench, bench.valid_rows))
        least = 1e-4 * settled.mean(1).var() + step / 12
        # Lag spoils the first two readings. As a last try, all four may show a weaker effect.
        if _has_effect(settled, least) or (turn == len(settings) and _has_effect(y, least)):
            return held, settled.var(1).mean() + least
    raise _Unmoved(held)


def _refusal(bench: Bench, values: set[complex]) -> InputError:
    if len(values) == 1:
        (value,) = values
        bench.condemn([row for row in bench.rows if row.value == value])
        return InputError(
            f"the meter gives {value:g} for every setting, so the surface changes the reading no "
            "more than the noise does; check that the meter is not frozen or out of its range, "
            "and that the board switches"
        )
    return InputError(
        "the surface changes the reading no more than the noise does; check that the board "
        "switches and that the meter is tuned to the link, or average more, or wait longer"
    )


def _lags(bench: Bench, held: list[list[Row]], noise: Tensor) -> bool:
    """Regress each first reading's error on the step back to the previous setting's reading."""
    y = torch.stack([_values(bench, rows) for rows in held])
    settled = y[:, 2:].mean(1)
    early, back = y[1:, 0] - settled[1:], -settled.diff()
    share = (early * back.conj()).real.sum() / squared(back).sum()
    ratio = share**2 * squared(back).sum() / (1.5 * noise)
    return bool(share > _LAGGING) and _is_above(ratio, (1, len(y)), _NO_LAG)


def _follows(bench: Bench, held: list[list[Row]], noise: Tensor) -> bool:
    """Whether readings have settled after jumps between the highest and lowest held settings."""
    settled = torch.stack([_values(bench, rows[2:]).mean() for rows in held])
    ends, first = _extremes(settled)[:2], len(bench.rows)
    # The board still has the last held setting, so that one goes second.
    for index in sorted(ends, key=lambda i: i == len(held) - 1):
        row = bench.take(held[index][0].setting, "check")
        if not squared(_values(bench, [row])[0] - settled[index]) < _DEVIATIONS**2 * noise:
            bench.condemn(bench.rows[first:])
            return False
    return True


def _outwait(bench: Bench, held: list[list[Row]], noise: Tensor) -> None:
    """Outlast the lag. Try longer waits, which cost no readings, then discarding, then both."""
    settle_s = bench.settle_s
    long_s = settle_s + max(LONG_WAIT_S, settle_s)
    tries = [(max(2 * settle_s, long_s / 4), 0), (long_s, 0), (settle_s, 1), (settle_s, 2)]
    for bench.settle_s, bench.discard in tries:
        if _follows(bench, held, noise):
            break
    else:
        bench.settle_s = long_s
    wait = f"waits {1000 * bench.settle_s:.0f} ms"
    warn(
        f"the readings lagged behind the settings, so each now {wait}"
        + f" and discards {bench.discard} reading(s)" * bool(bench.discard)
    )


def _diagnose(bench: Bench, settings: Tensor, is_resumed: bool) -> None:
    earlier = list(bench.rows)
    held, noise = _held(bench, settings)
    if _lags(bench, held, noise):
        settled = {row for rows in held for row in rows[2:]}
        bench.condemn([row for row in bench.rows if row not in settled])
        _outwait(bench, held, noise)
    elif is_resumed:
        warn("the bench no longer reads as in the log, so the earlier readings are set aside")
        bench.condemn(earlier)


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
        if has_failed or _step(_values(bench, rows)).isinf():
            raise InputError(
                "the readings do not follow the settings, through lag, noise, a frozen meter or a "
                "surface with no effect; allow more readings, to tell which"
            ) from None
        if log_odds or not is_resumed:
            warn("the budget was too small to check the bench")


def _swept(bench: Bench, beams: Tensor) -> Tensor:
    """The beams that read highest and lowest, if any stands out from the readings so far."""
    before = _values(bench, bench.valid_rows)
    centre = before.mean()
    reach = _DEVIATIONS * before.std() + 1e-9 * before.abs().max()
    rows, standing = [], 0
    for beam in beams:
        if (row := bench.take(beam, "beams")).is_valid:
            rows.append(row)
            standing += bool((_values(bench, [row]) - centre).abs() > reach)
        if standing >= _STANDING and len(rows) >= _MOST_HELD:
            break
    order = _extremes(_values(bench, rows)) if standing else []
    return torch.stack([rows[i].setting for i in order]) if order else beams[:0]


def _check_weak(bench: Bench, beams: Tensor, unmoved: _Unmoved) -> None:
    with suppress(Spent, _Unmoved):
        if bench.valid_rows and len(extremes := _swept(bench, beams)):
            _check(bench, extremes, False)
            warn("random settings do not show in the readings, so the run began from beams")
            return
    raise _refusal(bench, unmoved.values) from None


def check(bench: Bench, settings: Tensor, beams: Callable[[], Tensor], is_resumed: bool) -> None:
    """Test, after the opening ``settings``, that the meter follows the surface.

    The lowest and highest readings are replayed. A meter that follows repeats them, while noise
    and lag give typical values; Wald's sequential test decides, mostly after two readings. If it
    fails, some settings are each held for four readings, which tells noise from lag. If those
    show no effect, beams are tried, which move the field sqrt(elements) times as far.

    It may lengthen the bench's wait, and mark readings as stale.
    """
    first = len(bench.rows)
    try:
        try:
            _check(bench, settings, is_resumed)
        except _Unmoved as unmoved:
            _check_weak(bench, beams(), unmoved)
    except InputError:
        # These came from a faulty bench, so a resumed run must not fit them.
        bench.condemn(bench.rows[first:])
        raise


class Repetition:
    """Detects a frozen meter, from a run of equal readings. Each ``user`` has a meter of its own.

    A coarse or clipped meter repeats values too. So the settings that read farthest from that
    value are replayed, and only a frozen meter gives it for those as well.
    """

    def __init__(self, bench: Bench, rows: Iterable[Row] = (), user: int = 0) -> None:
        self._bench, self._limit, self._user = bench, _FIRST_RUN, user
        self._run: list[Row] = []
        self._earlier: deque[Row] = deque(maxlen=_KEPT)
        for row in rows:
            self.add(row)

    def _value(self, row: Row) -> complex:
        if row.array is None or not row.is_valid:
            return row.value
        return mean_of(row.array.reshape(row.y.shape)[self._user])

    def add(self, row: Row) -> None:
        if self._run and self._value(row) != self._value(self._run[0]):
            self._earlier.append(self._run[0])
            self._run = []
        self._run.append(row)

    def test(self, is_urgent: bool = False) -> None:
        """Raise if the meter is frozen. With ``is_urgent``, a shorter run is tested too."""
        run, bench = self._run, self._bench
        if len(run) < (_FIRST_RUN - 1 if is_urgent else self._limit):
            return
        # Equal readings are expected at the meter's floor.
        y = torch.stack([torch.atleast_2d(x.y)[self._user] for x in (*self._earlier, *run)], 1)
        is_floored = bench.law.is_floored(y)[:, -1].all()
        if is_floored or len({x.key for x in run}) < 2:
            return
        value = self._value(run[0])
        others = {own: x for x in self._earlier if (own := self._value(x)) != value}
        # With only two levels seen, noise alone could repeat this one.
        if len(others) < REPLAYS:
            return
        for other in sorted(others, key=lambda x: -abs(x - value))[:REPLAYS]:
            row = bench.take(others[other].setting, "check")
            if self._value(row) != value:
                self._limit = min(2 * self._limit, _LONGEST_RUN)
                return
            run.append(row)
        # The first reading of the run may have been taken before the meter froze.
        bench.condemn(run[1:])
        meter = f"the meter of user {self._user}" if row.users > 1 else "the meter"
        raise InputError(
            f"{meter} is frozen: it gave {value:g} {len(run)} times in a row, also for settings "
            "that read otherwise before; check that it sweeps, and that the link is up, then resume"
        )
