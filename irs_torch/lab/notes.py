"""What a finished run's readings say against its setting: a link that fell, a meter that clips,
a board that is not as told.
"""

import math

import torch

from irs_torch.estimators.board.search import BoardSearch
from irs_torch.estimators.board.trial import Sounding
from irs_torch.lab.bench import Row
from irs_torch.live.still import FIRST_FIT, StillFit
from irs_torch.utils import limits
from irs_torch.utils.errors import warn

# A link has fallen if it ends this far below the best median of so many readings in a row, and by
# this many times the typical gap between two readings.
_FALL_DB, _HELD, _GAPS = 3.0, 7, 2.0
# So many settings at the highest value are more than the meter's steps explain.
_MANY = 4
# The readings that the board is tested on. The first ones vary most.
_TESTED = 256


def note_fall(scores: list[float], last: int) -> None:
    """For a slow fall, which the fit takes for drift, and one too late to search again."""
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


def board_search(fit: StillFit) -> BoardSearch | None:
    """For other boards that a run's readings may be of; None where there can be no such test."""
    known, y = fit.known, torch.stack(fit.readings)
    hardware, (kept,) = known.physics.hardware, torch.where(~y.isnan())
    is_testable = hardware.states and known.surface.elements <= limits.CALIBRATION_ELEMENTS
    if not is_testable or len(kept := kept[:_TESTED]) < FIRST_FIT:
        return None
    assert hardware.states
    commands = hardware.ungrouped.command(torch.stack(fit.settings)[kept])
    return BoardSearch(Sounding(known, commands, y[kept]), hardware.states.coefficients(y.device))


def note_board(search: BoardSearch) -> None:
    """A fit can mimic a wrong board along the settings that it has read, and then stops short."""
    if found := search.doubt():
        what = "another wiring" if found.arrangement.cost else "other states"
        warn(
            f"the board does not seem to be as told, since {what} would explain the readings far "
            "better, and the loss may be more than is expected; run characterize"
        )


def note_clipping(rows: list[Row], ceiling_db: float) -> None:
    """A meter that clips nearly every reading leaves too few others to find its ceiling by."""
    if math.isfinite(ceiling_db):
        warn(
            f"the meter's readings pile up at {ceiling_db:.1f} dB, as if it clips, so they count "
            "as lower bounds; if it does, raise its range or add an attenuator, and steer afresh"
        )
        return
    top_db = max((x.level_db for x in rows), default=0)
    at_top = [x for x in rows if x.level_db == top_db]
    if len({x.key for x in at_top}) >= _MANY and any(x.stage == "opening" for x in at_top):
        warn(
            f"the meter gave its highest value, {top_db:.1f} dB, for many settings, one of the "
            "opening's too; if it clips there, the loss may be more than is expected"
        )
