"""What the command keeps of a run: each reading as it comes, and the files at its end."""

import math
from collections.abc import Callable
from pathlib import Path

import torch

from irs_torch.experiments.setup import Setup
from irs_torch.io.export import export
from irs_torch.io.files import unused, write
from irs_torch.lab.bench import Row, Watcher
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


class Record(Watcher):
    """Logs each reading, shows it, and keeps its level for the figure."""

    def __init__(self, log: LogFile, run: BenchRun) -> None:
        self._log, self._run, self._sign, self.line = log, run, run.sign, ProgressLine("{desc}")
        self.stages: dict[int, str] = {}
        self.levels: dict[int, float] = {}
        self._best = -math.inf

    def keep(self, row: Row) -> None:
        self.stages[row.index] = row.stage
        self.levels[row.index] = level = self._run.level_db(row)
        self._best = max(self._best, self._sign * level)

    def added(self, row: Row) -> None:
        self._log.added(row)
        self.keep(row)
        now = f"{self.levels[row.index]:.1f} dB" if row.is_valid else "none"
        best = f", best {self._sign * self._best:.1f} dB" * math.isfinite(self._best)
        self.line(f"reading {row.index + 1}, {row.stage}: {now}{best}", 0, 0)

    def revised(self, rows: list[Row]) -> None:
        self._log.revised(rows)
        for row in rows:
            self.keep(row)

    def mean_db(self, stage: str) -> float:
        levels = torch.tensor([x for i, x in self.levels.items() if self.stages[i] == stage])
        return float(10 * (10 ** (levels.double() / 10)).nanmean().log10())

    def save(self, setup: Setup, title: str) -> list[str]:
        """The log, the figure and the setting; returns their files' names."""
        from irs_torch.plots.bench import steering_figure
        from irs_torch.plots.style import render

        run, folder, saved = self._run, self._log.path.parent, [self._log.save(is_last=True).name]
        order = range(min(self.stages), run.bench.taken)
        stages = [self.stages.get(i, "") for i in order]
        levels = [self.levels.get(i, math.nan) for i in order]
        image = render(steering_figure(stages, levels, title, order.start))
        saved.append(_replaced(folder / "power.png", lambda x: write(x, image, overwrite=True)))
        if run.final is not None:
            final = playing(setup.world, run.final[None])
            saved.append(
                _replaced(folder / "setting.csv", lambda x: export(final, x, overwrite=True))
            )
        return saved
