"""Design what each point of a comparison needs, and score every pattern under every estimator."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irs_torch.config.case import Case, resolve
from irs_torch.config.inherit import for_scores
from irs_torch.config.keywords import takes
from irs_torch.config.settings import FOR_DESIGNS, Room, Settings, options
from irs_torch.estimators.interface import batch_size
from irs_torch.estimators.own import Own
from irs_torch.experiments.cases import axis_of, estimators_of, named_pairs, patterns_of
from irs_torch.experiments.curves import Curves
from irs_torch.experiments.designs import design_one
from irs_torch.experiments.evaluation import check_patterns, check_scoring, trials_of
from irs_torch.experiments.scores.simulate import default_estimator, trials_under
from irs_torch.experiments.table import Entry, for_scoring, given_entry, reference, scored_cases
from irs_torch.pattern import Pattern, with_groups
from irs_torch.physics.signal import Channels, combined
from irs_torch.plots.style import SCORES
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, choice, located, warn
from irs_torch.utils.names import SOLVERS
from irs_torch.utils.tensors import digest
from irs_torch.utils.terminal import Progress, ProgressLine, labelled, silent

# Settings along which a given matrix cannot vary.
_HARDWARE = ("pilots", "elements", "bits", "states", "beta", "groups", "preset")
# No fixed design depends on _SCORING, and a design for the hybrid bound not on _PRIOR either.
_SCORING = (*options(Room), "trials", "block_length")
_PRIOR = ("snr_db", "paths")
_BOUNDS = ("floor_gap_db", "angle_bound_db", "worst_angle_db", "gain_bound_db")


class _Job(NamedTuple):
    """One row to score. ``estimator`` is its label."""

    entry: Entry
    case: Case
    estimator: str


class Comparison:
    """Everything is checked when it is built, so that a long run does not fail late."""

    def __init__(self, patterns: Any, estimators: Any, settings: Mapping[str, Any]) -> None:
        settings = {k: x for k, x in settings.items() if x is not None}
        if "method" in settings:
            raise InputError("compare takes no method; put its name among the patterns")
        if "estimator" in settings and estimators is not None:
            raise InputError("estimator and estimators set the same thing; give only one of them")
        estimators = settings.pop("estimator", estimators)
        if pairs := named_pairs(patterns):
            if estimators is not None:
                raise InputError("each pair names its own estimator; drop estimators")
            patterns, estimators = ({k: x[i] for k, x in pairs.items()} for i in (0, 1))
        self._is_paired = bool(pairs)
        self.axis = axis = axis_of(settings)
        self.patterns = patterns_of(patterns, axis.points[0])
        self._given = {k: x for k, x in self.patterns.items() if isinstance(x, Pattern)}
        if self._given and axis.name in _HARDWARE and len(axis.values) > 1:
            raise InputError(
                f"{next(iter(self._given))} is one matrix, and cannot change with {axis.name}; "
                "give the name of a method or a baseline, which is made afresh at each point"
            )
        points = list(map(self._resolved, axis.points))
        if "groups" in settings:
            groups = points[0].world.groups
            self._given = {k: with_groups(k, x, groups) for k, x in self._given.items()}
        if estimators is None:
            estimators = default_estimator(points[0].world)
        self.estimators = estimators_of(estimators, self._is_paired)
        largest = [replace(x, pilots=max(self._pilots(x).values())) for x in points]
        trials = min(trials_of(x, x.world) for x in largest)
        if not trials:
            raise InputError("compare measures the real error; give at least 1 trial")
        # One count and one size of batch give every row the same draws.
        self.points = [replace(x, trials=x.trials or trials) for x in points]
        self._batch = min(
            batch_size((x.world.surface.elements, x.pilots), x.world.link) for x in largest
        )
        self._entries = [
            {k: given_entry(k, pattern, x) for k, pattern in self._given.items()}
            for x in self.points
        ]
        self._check_pilots()
        self._left_out = set(self._refused())
        self._cases: list[_Job] = []

    def _resolved(self, given: Settings) -> Case:
        """What the settings leave open comes from the first pattern that has settings."""
        if self._given:
            given = for_scores(max(self._given.values(), key=lambda x: bool(x.settings)), given)
        return for_scoring(resolve(given))

    def _pilots(self, case: Case) -> dict[str, int]:
        own = {name: pattern.W.shape[1] for name, pattern in self._given.items()}
        return dict.fromkeys(self.patterns, case.pilots) | own

    def _check_pilots(self) -> None:
        counts = self._pilots(first := self.points[0])
        if first.pilots not in counts.values():
            raise InputError(f"no pattern has {first.pilots} pilots; drop pilots, or design anew")
        if len(set(counts.values())) > 1:
            each = ", ".join(f"{name} has {count}" for name, count in counts.items())
            warn(f"the patterns differ in their pilots, and so in the energy that they use: {each}")

    def _meet(self, pattern: str, estimator: str) -> bool:
        return not self._is_paired or pattern == estimator

    def _refused(self) -> Iterator[tuple[int, int, str]]:
        """The points and pilot counts at which an estimator cannot run. No other stands in."""
        for label, estimator in self.estimators.items():
            each = ((i, x.items()) for i, x in enumerate(map(self._pilots, self.points)))
            sizes = sorted({(i, k) for i, own in each for x, k in own if self._meet(x, label)})
            causes = {}
            for index, pilots in sizes:
                try:
                    check_scoring(replace(self.points[index], pilots=pilots, estimator=estimator))
                except InputError as error:
                    causes[index, pilots] = error
            if len(causes) == len(sizes):
                raise InputError(f"estimator {label}: {causes[sizes[0]]}")
            for (index, pilots), cause in causes.items():
                warn(f"{self._where(index, label)} is left out: {cause}")
                yield index, pilots, label

    def _where(self, index: int, what: str) -> str:
        return f"{what} at {self.axis.label(index)}" if self.axis.name else what

    @property
    def record(self) -> dict[str, Any]:
        """All that decides the result, as primitives."""
        patterns = self.patterns | {name: digest(x.W) for name, x in self._given.items()}
        estimators = {
            k: x.record() if isinstance(x, Own) else x for k, x in self.estimators.items()
        }
        points = [case.record for case in self.points]
        return {
            "patterns": [*patterns.items()],
            "estimators": estimators,
            "paired": self._is_paired,
            "points": points,
        }

    def _entry(self, index: int, label: str, progress: Progress) -> Entry:
        name, case = self.patterns[label], self.points[index]
        if not isinstance(name, str):
            return self._entries[index][label]
        for other, entry in self._entries[index].items():
            if self.patterns[other] == name:
                return entry._replace(name=label)
        if name not in SOLVERS:
            return Entry(label, reference(name, case))
        if index and self.axis.name in _SCORING + _PRIOR:
            if label not in (entries := self._entries[0]):
                entries[label] = self._entry(0, label, progress)
            made = entries[label].pattern
            assert made
            unseen = _SCORING * (not case.world.cell) + _PRIOR * (made.objective == "hybrid")
            if self.axis.name in unseen and not made.policy:
                return entries[label]
        made = design_one(case, name, progress=labelled(progress, label)).pattern
        return Entry(label, made.W, None, made, made.policy)

    def _cases_at(self, index: int, progress: Progress) -> Iterator[_Job]:
        case, entries = self.points[index], self._entries[index]
        for label in self.patterns:
            with located(self._where(index, f"pattern {label}")):
                entries[label] = entries.get(label) or self._entry(index, label, progress)
        for label, estimator in self.estimators.items():
            met = {k: x.W for k, x in entries.items() if self._meet(k, label)}
            check_patterns(met, case.world, [estimator])
        for entry in map(entries.__getitem__, self.patterns):
            for label, estimator in self.estimators.items():
                pilots = entry.W.shape[1]
                if self._meet(entry.name, label) and (index, pilots, label) not in self._left_out:
                    yield _Job(entry, replace(case, pilots=pilots, estimator=estimator), label)

    def check_score(self, score: str) -> None:
        """Refuse a score that this scenario never gives."""
        world = self.points[0].world
        absent: tuple[str, ...] = () if world.cell else ("sum_rate", "min_rate", "rate_gap")
        absent += ("loss_db", "miss") * (world.report.metric != "loss_db" or bool(world.cell))
        absent += ("mean_lmmse_db", "median_lmmse_db") * (
            not (world.has_scatter or world.assumed.moment)
        )
        absent += _BOUNDS * (not world.report.bounds)
        choice("--score", score, [x for x in SCORES if x not in absent])

    def rows_at(self, index: int, progress: Progress = silent) -> list[dict[str, Any]]:
        axis, step = self.axis, labelled(progress, f"point {index + 1} of {len(self.points)}")
        jobs = list(self._cases_at(index, step))
        where = [self._where(index, f"pattern {job.entry.name}") for job in jobs]
        found = scored_cases([job[:2] for job in jobs], step, self._batch, where)
        self._cases += jobs
        rows = [row.at(axis.name, axis.values[index]) for row in found]
        if self._is_paired:
            return [row | {"label": row["pattern"]} for row in rows]
        return [row | {"estimator": x.estimator} for x, row in zip(jobs, rows, strict=True)]

    def curves(self, points: Iterable[list[dict[str, Any]]]) -> Curves:
        rows = [row for point in points for row in point]
        world = self.points[0].world
        score = world.cell.goal if world.cell else world.receiver.metric or "mean_nmse_db"
        return Curves(rows, self.axis.name, score, self._replay)

    def _replay(self, row: int) -> tuple[Tensor, Channels, Tensor]:
        entry, case, _ = self._cases[row]
        world, W = entry.world or case.world, entry.W.to(case.world.device)
        trials, link = (case.trials or 1) * world.users, world.link
        if entry.policy and entry.policy.opening < W.shape[1]:
            raise InputError("an adaptive pattern has other pilots in each trial; use a Sounder")
        if trials * link.rows * max(W.shape) > 8 * limits.FILE_ENTRIES:
            raise InputError("those trials do not fit one batch; compare with fewer")
        batches = trials_under(W, world, trials, case.seed, self._batch)
        truths, fields = zip(*((x, field + noise) for x, field, noise in batches), strict=True)
        truth, y = combined(truths, torch.cat), world.receiver.read(torch.cat(fields))
        y = world.assumed.unit * y
        return W, world.in_own_axes(truth), link.in_cells(link.from_rows(y)) if link else y


@takes(*FOR_DESIGNS)
def compare(patterns: Any, estimators: Any = None, **settings: Any) -> Curves:
    """Score each pattern under each estimator, on the same channels and noise, along one setting.

    ``patterns`` and ``estimators`` are each a list, or a dict by label. A pattern is a matrix, a
    ``Pattern``, a file, or the name of a method or a baseline, which is designed at each point. An
    estimator is a name, or your own function or module; the default is that of ``estimate``.
    ``patterns`` may instead be a dict of (pattern, estimator) pairs, each one curve. The setting
    that is a list is the axis.

    >>> curves = compare(["random", "sweep"], ["omp"], snr_db=[0, 20], trials=20)
    >>> [(row["pattern"], row["snr_db"]) for row in curves.rows][:3]
    [('random', 0.0), ('sweep', 0.0), ('random', 20.0)]
    """
    comparison = Comparison(patterns, estimators, settings)
    with ProgressLine() as progress:
        return comparison.curves(
            comparison.rows_at(i, progress) for i in range(len(comparison.points))
        )
