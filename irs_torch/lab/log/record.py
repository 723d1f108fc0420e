"""What the command keeps of a run: each reading as it comes, and the files at its end."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from irs_torch.io.export import export
from irs_torch.io.files import unused, write
from irs_torch.lab.bench import Row
from irs_torch.lab.log.file import LogFile
from irs_torch.lab.run import BenchRun
from irs_torch.pattern import playing
from irs_torch.utils.errors import warn
from irs_torch.utils.terminal import ProgressLine


def _replaced(path: Path, save: Callable[[Path], None]) -> str:
    """The name that it was saved under."""
    try:
        save(path)
    except PermissionError:
        warn(f"{path} is held by another program, and is out of date")
        save(path := unused(path, "new"))
    return path.name


class Record:
    """Logs each reading of a run, shows it, and keeps its stage and level for the figure."""

    def __init__(self, log: LogFile, run: BenchRun) -> None:
        self._log, self._run, self.line = log, run, ProgressLine("{desc}")
        self.folder = log.path.parent
        self._points = {x.index: (x.stage, run.level_db(x)) for x in run.bench.rows}

    def __call__(self, rows: list[Row]) -> None:
        self._log.extend(rows)
        for row in rows:
            level_db = self._run.level_db(row)
            self._points[row.index] = row.stage, level_db
            shown = f"{level_db:.1f} dB" if row.is_valid else "none"
            self.line(f"reading {row.index + 1}, {row.stage}: {shown}", 0, 0)

    def opening_db(self) -> float:
        """The opening's mean power."""
        levels = torch.tensor([x for stage, x in self._points.values() if stage == "opening"])
        return float(10 * (10 ** (levels.double() / 10)).nanmean().log10())

    def save(self, title: str) -> None:
        """The log, the figure and the setting; nothing, if no reading was valid."""
        from irs_torch.plots.bench import steering_figure
        from irs_torch.plots.style import render

        if all(math.isnan(x) for _, x in self._points.values()):
            return
        saved = [self._log.save(is_last=True).name]
        stages, levels = zip(*self._points.values(), strict=True)
        image = render(steering_figure(stages, levels, title, min(self._points)))
        saved.append(
            _replaced(self.folder / "power.png", partial(write, data=image, overwrite=True))
        )
        if self._run.final is not None:
            final = playing(self._run.bench.setup.world, self._run.final[None])
            saved.append(
                _replaced(self.folder / "setting.csv", partial(export, final, overwrite=True))
            )
        print(f"Saved in {self.folder}: {', '.join(saved)}")
