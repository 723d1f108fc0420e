"""``Curves``: scores along one setting, as a table, a figure and files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from torch import Tensor

from irs_torch.io.files import AnyPath, check_folder, check_target, csv_bytes, write
from irs_torch.physics.signal import Channels
from irs_torch.plots.lines import Row, draw, tick
from irs_torch.plots.style import LABELS, legend, new_figure, render
from irs_torch.utils.errors import InputError, choice
from irs_torch.utils.terminal import table, with_interval

FILES = ("curves.csv", "curves.png", "curves.pdf")
# In inches. Shrunk to a journal's column of 3.5, the text is still 7 points or more.
_SIZE, _DPI = (4.5, 4.3), 300
# The legend: where it hides no line, or within a panel of the user's own layout.
_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.16)}
_INSIDE = {"loc": "best", "frameon": True, "fontsize": 8}


@dataclass(frozen=True)
class Curves:
    """What ``compare`` returns. Printing it gives a table of the default ``score``.

    Each of the ``rows`` is a flat dict: ``pattern``, ``estimator``, the ``axis``, ``pilots``,
    ``trials``, and each score with the ends of its 95% interval as ``_low`` and ``_high``.
    """

    rows: list[Row] = field(repr=False)
    axis: str
    score: str = "mean_nmse_db"
    _replay: Callable[[int], tuple[Tensor, Channels, Tensor]] | None = field(
        default=None, repr=False, compare=False
    )

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the numbers alone, since a user's estimator may not pickle."""
        return vars(self) | {"_replay": None}

    def _checked(self, score: str | None) -> str:
        names = dict.fromkeys(k for row in self.rows for k in row if f"{k}_low" in row)
        return choice("score", score or self.score, names)

    def replay(self, row: Row | int) -> tuple[Tensor, Channels, Tensor]:
        """W, the true channels and the readings y behind one of the ``rows``, or its index."""
        if isinstance(row, dict) and row not in self.rows:
            raise InputError("that row is not one of these curves'; give one of their rows")
        if not self._replay:
            raise InputError("a copy of curves has no trials; use the one that compare returned")
        return self._replay(self.rows.index(row) if isinstance(row, dict) else row)

    def table(self, score: str | None = None) -> str:
        """One line for each pattern and estimator, and one column for each point."""
        score, lines = self._checked(score), dict[tuple[str, str], dict[str, str]]()
        points = [tick(row[self.axis]) if self.axis else score for row in self.rows]
        for point, row in zip(points, self.rows, strict=True):
            if score in row:
                cell = with_interval(row[score], row[f"{score}_low"], row[f"{score}_high"], ".2f")
                lines.setdefault((row["pattern"], row["estimator"]), {})[point] = cell
        columns, by = list(dict.fromkeys(points)), f", by {self.axis}" if self.axis else ""
        body = [[*key, *(cells.get(x, "-") for x in columns)] for key, cells in lines.items()]
        text = table([["pattern", "estimator", *columns], *body])
        return f"{LABELS.get(score, score)}, with 95% intervals{by}\n{text}"

    def __str__(self) -> str:
        return self.table()

    def plot(
        self, score: str | None = None, ax: Axes | None = None, *, bounds: bool = True
    ) -> Axes:
        """Draw a score with its intervals, on ``ax`` or on a new pyplot figure.

        With ``bounds``, an NMSE has each pattern's CRB and least squares told the angles beside it.
        """
        score = self._checked(score)
        if ax is not None:
            return self._drawn(score, ax, bounds, _INSIDE)
        from matplotlib import pyplot

        return self._drawn(score, pyplot.subplots(figsize=_SIZE, layout="constrained")[1], bounds)

    def _drawn(self, score: str, ax: Axes, bounds: bool, place: Row = _BELOW) -> Axes:
        lines = draw(ax, self.rows, self.axis, score, bounds=bounds, goal=self.score)
        columns = 2 if place is _BELOW or len(lines) > 6 else 1
        legend(ax, list(lines.values()), list(lines), columns, **place)
        return ax

    def save(self, folder: AnyPath, score: str | None = None, *, overwrite: bool = False) -> None:
        """Write curves.csv with all rows, and one score's figure as curves.png and curves.pdf."""
        figure = new_figure(*_SIZE)
        self._drawn(self._checked(score), figure.subplots(), True)
        data = (csv_bytes(self.rows), render(figure, "png", _DPI), render(figure, "pdf"))
        files = {Path(folder, name): x for name, x in zip(FILES, data, strict=True)}
        check_folder(Path(folder))
        for path, contents in files.items():
            check_target(path, contents, overwrite)
        for path, contents in files.items():
            write(path, contents, overwrite=True)
