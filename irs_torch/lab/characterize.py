"""Learn what a board does with a command, from an ordinary meter and one user who stands still."""

from collections.abc import Mapping
from typing import Any, Unpack

import torch
from torch import Tensor

from irs_torch.config.keywords import SteerKeywords, lists_settings
from irs_torch.estimators.board.search import BoardSearch
from irs_torch.estimators.board.trial import Sounding
from irs_torch.experiments.setup import Setup
from irs_torch.io.response import Response
from irs_torch.lab.bench import Bench, Read, Send
from irs_torch.lab.findings import response_of_fit
from irs_torch.lab.steer import commanding, live_knowledge, steering_setup
from irs_torch.lab.survey import Survey
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.progress import Progress, silent
from irs_torch.utils.threads import threads_for

READINGS, FEWEST = 400, 64
_LEARNED = ("response", "calibration")


def check_survey(setup: Setup, settings: Mapping[str, Any]) -> None:
    for name in (x for x in _LEARNED if settings.get(x) is not None):
        raise InputError(f"characterize finds the {name}; drop it, and give bits or states")
    if setup.values.get("shared") or setup.values.get("logged_axes"):
        raise InputError("characterize takes one number a reading; use one meter, and a marker")
    if not setup.world.states:
        raise InputError("a board takes states, not any phase; give bits or states")
    whole(
        "elements, to characterize,", setup.world.surface.elements, 2, limits.CALIBRATION_ELEMENTS
    )


def surveying(send: Send, read: Read, setup: Setup, readings: int) -> Survey:
    """``send`` gets the data sheet's coefficients."""
    budget = whole("readings", readings, FEWEST, limits.SURVEY_READINGS)
    with threads_for(setup.world.surface.elements):
        return Survey(Bench(send, read, setup, budget), setup)


@torch.no_grad()
def learned(
    setup: Setup, settings: Tensor, y: Tensor, progress: Progress = silent
) -> tuple[Response, Tensor]:
    """From settings (count, elements) and accepted readings; with each state's deviation."""
    world, is_read = setup.world, ~y.isnan()
    settings, y = (
        settings[is_read][-limits.SURVEY_READINGS :],
        y[is_read][-limits.SURVEY_READINGS :],
    )
    if len(y) < FEWEST // 2:
        raise InputError(f"{len(y)} sound readings cannot show a board; take {READINGS} or so")
    commands = world.playing(settings).state_indices
    assert world.states and commands is not None
    known = live_knowledge(setup).with_physics(calibration=None)
    sounding = Sounding(known, commands.T.to(y.device), world.receiver.saturated(y, settings.mH))
    with threads_for(commands.numel()):
        found = BoardSearch(sounding, world.states.coefficients(y.device), progress)()
        return response_of_fit(found, world.states)


def of_survey(survey: Survey, setup: Setup, progress: Progress = silent) -> tuple[Response, Tensor]:
    settings, y = zip(*((x.setting, x.y) for x in survey.rows), strict=True)
    return learned(setup, torch.stack(settings), torch.stack(y), progress)


@lists_settings(*SteerKeywords.__annotations__.keys() - _LEARNED)
def characterize(
    send: Send, read: Read, *, readings: int = READINGS, **settings: Unpack[SteerKeywords]
) -> Response:
    """Learn a board's states, wiring and dead elements; give the result to others as ``response``.

    ``send`` gets state indices (elements,), in the order of the board's commands, and ``read`` is
    as for ``steer``. The user stands still, best in sight of the board. ``bits`` or ``states`` say
    how many states there are. The result's ``notes`` say what the readings leave open.

    >>> h, board = torch.exp(0.3j * torch.pi * torch.arange(32)), []
    >>> def field():
    ...     return 3 + (torch.tensor([1, 1j, -1j, -1])[board[-1]] * h).sum()
    >>> told = {"elements": 32, "bits": 2, "receiver": "coherent"}
    >>> found = characterize(board.append, field, readings=80, **told)
    >>> [round(x) % 360 for x in found.states.angle().rad2deg().tolist()]
    [0, 90, 270, 180]
    """
    setup = steering_setup(None, settings)
    check_survey(setup, settings)
    survey = surveying(commanding(send, setup), read, setup, readings)
    survey()
    return of_survey(survey, setup)[0]
