"""Learn what a board does with a command, from an ordinary meter and one user who stands still."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_BENCHES, Datasheet, GeometrySettings, Noise
from irs_torch.estimators.board.layouts import DEPARTURE
from irs_torch.estimators.board.search import BoardFit, BoardSearch, is_conjugate
from irs_torch.estimators.board.trial import Sounding, Trial, factors, living
from irs_torch.estimators.decisions import explained_share
from irs_torch.estimators.trust import TRUSTED
from irs_torch.experiments.setup import Setup
from irs_torch.io.response import Response
from irs_torch.lab.bench import Read, Send
from irs_torch.lab.setup import live_problem, sending, steering_setup
from irs_torch.lab.survey import FEWEST, READINGS, Survey
from irs_torch.pattern import playing
from irs_torch.physics.hardware import States
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, listed, warn, whole
from irs_torch.utils.tensors import power, unit
from irs_torch.utils.terminal import Progress, silent
from irs_torch.utils.threads import threads_for

# Keeps the centre of states that lie on a line at their mean.
_RIDGE = 1e-3
# An element is in doubt below these log odds, and a state past this deviation, in full amplitudes.
_SURE, _VAGUE = 2.0, 0.15
# A fit is in doubt below this share of the readings predicted, or past this share of scatter.
_PREDICTED, _SCATTERED = 0.7, 0.8
# States that lie this near each other are one.
_SAME = 1e-8
# The dead elements and the other wirings that are named, and the log odds against one that is not.
_NAMED, _OTHERS, _RARE = 8, 2, 2 * DEPARTURE
# Each mirror image of the wiring, and the option whose range tells it from the original.
_MIRRORS = (
    ("left to right", "user_azimuth"),
    ("top to bottom", "user_elevation"),
    ("both ways", "user_azimuth"),
)
# A reading is a burst if it lies this many times as far from the median as nine tenths do.
_BURST = 3.0


def _centre(states: Tensor) -> Tensor:
    """That of the circle that fits them, by least squares on the squared radius."""
    offsets = states - states.mean()
    A, sizes = 2 * torch.view_as_real(offsets), power(offsets)
    normal = A.T @ A + _RIDGE * sizes.sum() * torch.eye(2).to(A)
    return states.mean() + torch.view_as_complex(torch.linalg.solve(normal, A.T @ sizes))


def _normalised(found: BoardFit, told: States) -> tuple[Tensor, Tensor]:
    """The states and their deviations. The strongest, and the first one's phase, are as told."""
    if len(told.values) == 2:
        return told.coefficients(), 0 * found.deviations
    states = found.trial.guess.states
    states = states - _centre(states) * found.trial.known.receiver.direct
    size = told.beta**0.5 / states.abs().max()
    return states * size * unit(told.values[0] / states[0]), found.deviations * size


def _ambiguities(found: BoardFit) -> Iterator[str]:
    """A mirror image is judged by the readings alone, and any other wiring by its prior too."""
    own = found.trial.guess
    close = sorted((x for x in found.alternatives if x[1] > -DEPARTURE), key=lambda x: -x[1])
    images = dict(zip(own.arrangement.mirrors(), _MIRRORS, strict=False))
    if names := [images[x] for x in images if any(x == guess.arrangement for guess, _ in close)]:
        settings = " and ".join(dict.fromkeys(x for _, x in names))
        yield (
            f"whether the wiring is mirrored ({', '.join(x for x, _ in names)}); to settle it, "
            f"stand the user well off the middle, and give only that side as {settings}"
        )
    if any(is_conjugate(own.states, guess.states) for guess, _ in close):
        yield (
            "whether the phases turn the other way; to settle it, give both ends' directions "
            "and distances, or use a coherent receiver"
        )
    likely = (x for x, odds in close if odds - x.arrangement.cost > -own.arrangement.cost - _RARE)
    others = dict.fromkeys(x.arrangement for x in likely)
    for other in [x for x in others if x != own.arrangement and x not in images][:_OTHERS]:
        yield f"whether the wiring is '{other}'; to settle it, repeat with the user elsewhere"


def _left_open(found: BoardFit, deviations: Tensor) -> Iterator[str]:
    if len(deviations) > 2:
        yield (
            "the states' common factor and offset, which do not matter to steering, so they are "
            "centred on the circle that fits them; two states measured by hand would settle it"
        )
    else:
        yield "what the two states reflect, which does not matter to steering; they stay as told"
    if vague := (deviations > _VAGUE).nonzero()[:, 0].tolist():
        yield f"state(s) {listed(vague)}, known to {deviations.max():.2f} only; take more readings"
    yield from _ambiguities(found)
    if doubtful := int((living(found.trial)[1] < _SURE).sum()):
        yield f"whether {doubtful} element(s) are dead; take more readings, or in a clearer room"


def _doubts(predicted: float, scatter: float) -> Iterator[str]:
    if predicted < _PREDICTED:
        yield "the fit predicts the readings poorly; keep the user still, or take more readings"
    if scatter > _SCATTERED:
        yield (
            "no line of sight shows under this wiring, so it may be wrong; either the user is out "
            "of the board's sight, or the wiring is none of the usual ones"
        )


def _findings(trial: Trial, wavelength: float | None, outliers: int) -> Iterator[str]:
    yield f"Wiring: {trial.guess.arrangement}"
    dead = (~trial.guess.alive).view(trial.known.surface.rows, -1).nonzero().tolist()
    where = f", at (row, column) {listed(map(tuple, dead), _NAMED)}" if dead else ""
    yield f"Dead elements: {len(dead)}{where}"
    if feed := trial.guess.feed:
        in_waves = f"{feed.distance:.1f} wavelengths"
        distance = f"{feed.distance * wavelength:.2f} m" if wavelength else in_waves
        yield (
            f"Feed: a wave as from {distance}, with a taper of cos^{feed.taper:.0f}; "
            "the user's own curvature is part of that"
        )
    if outliers:
        yield f"Set aside: {outliers} reading(s), as outliers"


def _response(
    found: BoardFit, told: States, wavelength: float | None, bursts: int
) -> tuple[Response, Tensor]:
    """With the deviation of each state."""
    trial, summary = found.trial, found.trial.fitted.summary()
    if not summary.log_false_alarms < TRUSTED:
        raise InputError(
            "no usual board explains the readings better than chance; check that the user stands "
            "still and that the elements and states are as given, or take more readings"
        )
    states, deviations = _normalised(found, told)
    if (torch.pdist(torch.view_as_real(states)) < _SAME).any():
        raise InputError("the readings do not tell the states apart; give a log that uses them all")
    sound = trial.y[None].masked_fill(summary.outliers, math.nan)
    predicted = float(explained_share(trial.known, sound, summary.left_out))
    doubts = list(_doubts(predicted, float(summary.scatter)))
    for doubt in doubts:
        warn(doubt)
    notes = [
        f"The fit predicts {predicted:.1%} of the readings' variation, each from the others",
        *_findings(trial, wavelength, bursts + int(summary.outliers.sum())),
        *(f"Left open: {x}" for x in _left_open(found, deviations)),
        *(f"In doubt: {x}" for x in doubts),
    ]
    board = states, trial.guess.arrangement.wiring().clone(), factors(trial)
    response = Response(*board, elements=trial.known.surface, notes=notes, feed=trial.guess.feed)
    return response, deviations


def check_survey(setup: Setup) -> None:
    if setup.axes:
        raise InputError("characterize takes one number a reading; use one meter, and a marker")
    if not setup.world.states:
        raise InputError("a board takes states, not any phase; give bits or states")
    whole(
        "elements, to characterize,", setup.world.surface.elements, 2, limits.CALIBRATION_ELEMENTS
    )


@torch.no_grad()
def learned(
    setup: Setup, settings: Tensor, y: Tensor, progress: Progress = silent
) -> tuple[Response, Tensor]:
    """From settings (count, elements) and accepted readings; with each state's deviation."""
    world, is_read = setup.world, ~y.isnan()
    settings = settings[is_read][-limits.SURVEY_READINGS :]
    y = y[is_read][-limits.SURVEY_READINGS :]
    # A burst would set the scale of every fit, before any could judge it.
    gaps = (y.abs() - y.abs().nanmedian()).abs()
    is_burst = gaps > _BURST * gaps.quantile(0.9) if len(y) else gaps > 0
    settings, y = settings[~is_burst], y[~is_burst]
    if len(y) < FEWEST // 2:
        raise InputError(f"{len(y)} sound readings cannot show a board; take {READINGS} or so")
    commands = playing(world, settings).state_indices
    assert world.states and commands is not None
    known = live_problem(setup).with_physics(calibration=None)
    sounding = Sounding(known, commands.T.to(y.device), world.receiver.saturated(y, settings.mH))
    with threads_for(commands.numel()):
        found = BoardSearch(sounding, world.states.coefficients(y.device), progress)()
        return _response(found, world.states, world.prior.geometry.wavelength, int(is_burst.sum()))


@takes(Datasheet, GeometrySettings, Noise, *FOR_BENCHES)
def characterize(
    send: Send, read: Read, *, readings: int = READINGS, sends: str = "indices", **settings: Any
) -> Response:
    """Learn a board's states, wiring and dead elements; give the result to others as ``response``.

    ``send`` gets state indices (elements,), in the order of the board's commands; ``sends`` and
    ``read`` are as for ``steer``. The user stands still, best in sight of the board. ``bits`` or
    ``states`` say how many states there are. The result's ``notes`` say what is left open.

    >>> h, board = torch.exp(0.3j * torch.pi * torch.arange(32)), []
    >>> def field():
    ...     return 3 + (torch.tensor([1, 1j, -1j, -1])[board[-1]] * h).sum()
    >>> told = {"elements": 32, "bits": 2, "receiver": "coherent"}
    >>> found = characterize(board.append, field, readings=80, **told)
    >>> [round(x) % 360 for x in found.states.angle().rad2deg().tolist()]
    [0, 90, 270, 180]
    """
    setup = steering_setup(None, settings_from(settings))
    check_survey(setup)
    survey = Survey(sending(send, sends, setup), read, setup, readings)
    survey()
    return learned(setup, *survey.sounded())[0]
