"""Warnings after a run: the link fell, the meter clips, or the board is not as described."""

import math

import torch

from irs_torch.estimators.board.search import BoardSearch
from irs_torch.estimators.board.trial import Sounding
from irs_torch.lab.bench import Row
from irs_torch.live.still import FIRST_FIT, LiveFit
from irs_torch.utils import limits
from irs_torch.utils.errors import warn

# A link has fallen if it ends _FALL_DB below its best running median of _HELD readings, and by
# _GAPS times the median difference between successive readings.
_FALL_DB, _HELD, _GAPS = 3.0, 7, 2.0
# So many settings at the highest value suggest clipping, and not just quantisation.
_MANY = 4
# The board is tested on so many of the first readings, whose settings vary most.
_TESTED = 256


def note_fall(scores: list[float], last: int) -> None:
    """The loop misses a slow fall, which it takes for drift, and one near the budget's end."""
    if len(scores) < _HELD:
        return
    sizes = torch.tensor(scores, dtype=torch.float64)
    held = sizes.unfold(0, _HELD, 1).median(1).values.max()
    now = sizes[-last:].max()
    fall_db = float(20 * (held / now).log10())
    if fall_db > _FALL_DB and held - now > _GAPS * sizes.diff().abs().median():
        warn(
            f"the link fell by {fall_db:.0f} dB during the run, so the setting may be "
            "outdated; steer afresh, or follow if the user or the room moves"
        )


def board_search(live: LiveFit) -> BoardSearch | None:
    """A search for other states or wiring that explain the readings, if they allow one."""
    fit, known, hardware = live.still(), live.known, live.known.physics.hardware
    if not fit or not hardware.states or known.surface.elements > limits.CALIBRATION_ELEMENTS:
        return None
    y = torch.stack(fit.readings)
    kept = torch.where(~y.isnan())[0][:_TESTED]
    if len(kept) < FIRST_FIT:
        return None
    commands = hardware.ungrouped.command(torch.stack(fit.settings)[kept])
    sounding = Sounding(fit.known, commands, y[kept])
    return BoardSearch(sounding, hardware.states.coefficients(y.device))


def note_board(live: LiveFit) -> None:
    """With a wrong board, a fit may still match the readings, and so understate its loss."""
    search = board_search(live)
    if search and (found := search.doubt()):
        what = "another wiring" if found.arrangement.cost else "other states"
        warn(
            f"the board does not seem to be as told, since {what} would explain the readings far "
            "better, and the loss may be more than is expected; run characterize"
        )


def note_clipping(levels_db: dict[Row, float], ceiling: float) -> None:
    """If nearly every reading clips, the fit finds no ceiling, so also look for a repeated top."""
    top_db = max(levels_db.values(), default=0)
    at_top = [row for row, level_db in levels_db.items() if level_db == top_db]
    if math.isfinite(ceiling):
        warn(
            f"the meter's readings pile up at {20 * math.log10(ceiling):.1f} dB, as if it clips, "
            "so they count as lower bounds; if it does, raise its range or add an attenuator, "
            "and steer afresh"
        )
    elif len({x.key for x in at_top}) >= _MANY and any(x.stage == "opening" for x in at_top):
        warn(
            f"the meter gave its highest value, {top_db:.1f} dB, for many settings, one of the "
            "opening's too; if it clips there, the loss may be more than is expected"
        )
