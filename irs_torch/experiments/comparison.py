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
from irs_torch.experiments.evaluation import Entry, check_patterns, check_scoring, designed_entry
from irs_torch.experiments.prepare import is_hybrid
from irs_torch.experiments.scores.simulate import default_estimator, trials_of, trials_under
from irs_torch.experiments.table import for_scoring, given_entry, reference, scored_cases
from irs_torch.pattern import Pattern, with_groups
from irs_torch.physics.signal import Channels, combined
from irs_torch.plots.style import SCORES
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most, choice, located, warn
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
    """One row to score: the index of its point, and the labels of its pattern and estimator."""

    point: int
    pattern: str
    estimator: str
    case: Case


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
        self._is_paired, self.axis = bool(pairs), axis_of(settings)
        self.patterns = patterns_of(patterns, self.axis.points[0])
        self.points = [for_scoring(resolve(self._inherited(x))) for x in self.axis.points]
        if "groups" in settings:
            groups = self.points[0].world.groups
            self.patterns |= {k: with_groups(k, x, groups) for k, x in self._saved.items()}
        if estimators is None:
            estimators = default_estimator(self.points[0].world)
        self.estimators = estimators_of(estimators, self._is_paired)
        # One count and one size of batch give every row the same draws.
        largest = [replace(x, pilots=max(self._pilots(x).values())) for x in self.points]
        self._batch = min(
            batch_size((x.world.surface.elements, x.pilots), x.world.link) for x in largest
        )
        if not (trials := min(map(trials_of, largest))):
            raise InputError("compare measures the real error; give at least 1 trial")
        self.points = [replace(x, trials=x.trials or trials) for x in self.points]
        self._entries: dict[tuple[int, str | Pattern], Entry] = {
            (index, pattern): given_entry(label, pattern, case)
            for index, case in enumerate(self.points)
            for label, pattern in self._saved.items()
        }
        self._check_pilots()
        self._jobs = self._runnable(list(self._all_jobs()))

    @property
    def _saved(self) -> dict[str, Pattern]:
        return {label: x for label, x in self.patterns.items() if isinstance(x, Pattern)}

    def _inherited(self, given: Settings) -> Settings:
        """What the settings leave open comes from the first pattern that has settings."""
        if not self._saved:
            return given
        if self.axis.name in _HARDWARE and len(self.axis.points) > 1:
            raise InputError(
                f"{next(iter(self._saved))} is one matrix, and cannot change with "
                f"{self.axis.name}; give the name of a method or a baseline, which is made afresh "
                "at each point"
            )
        return for_scores(max(self._saved.values(), key=lambda x: bool(x.settings)), given)

    def _pilots(self, case: Case) -> dict[str, int]:
        own = {label: pattern.W.shape[1] for label, pattern in self._saved.items()}
        return dict.fromkeys(self.patterns, case.pilots) | own

    def _check_pilots(self) -> None:
        counts = self._pilots(first := self.points[0])
        if first.pilots not in counts.values():
            raise InputError(f"no pattern has {first.pilots} pilots; drop pilots, or design anew")
        if len(set(counts.values())) > 1:
            each = ", ".join(f"{name} has {count}" for name, count in counts.items())
            warn(f"the patterns differ in their pilots, and so in the energy that they use: {each}")

    def _all_jobs(self) -> Iterator[_Job]:
        for index, case in enumerate(self.points):
            for pattern, pilots in self._pilots(case).items():
                for label in [pattern] if self._is_paired else self.estimators:
                    own = replace(case, pilots=pilots, estimator=self.estimators[label])
                    yield _Job(index, pattern, label, own)

    def _runnable(self, jobs: list[_Job]) -> list[_Job]:
        """Without those that their estimator cannot run. No other stands in."""
        for label in self.estimators:
            own, causes = [job for job in jobs if job.estimator == label], {}
            for job in own:
                try:
                    check_scoring(job.case)
                except InputError as error:
                    causes[job] = error
            if len(causes) == len(own):
                raise InputError(f"estimator {label}: {causes[own[0]]}")
            for job, cause in causes.items():
                warn(f"{label}{self._at(job.point)} is left out: {cause}")
            jobs = [job for job in jobs if job not in causes]
        return jobs

    def _at(self, index: int) -> str:
        return f" at {self.axis.label(index)}" if self.axis.name else ""

    @property
    def record(self) -> dict[str, Any]:
        """All that decides the result, as primitives."""
        patterns = self.patterns | {name: digest(x.W) for name, x in self._saved.items()}
        estimators = {
            k: x.record() if isinstance(x, Own) else x for k, x in self.estimators.items()
        }
        return {
            "patterns": [*patterns.items()],
            "estimators": estimators,
            "paired": self._is_paired,
            "points": [case.record for case in self.points],
        }

    def _is_designed_once(self, method: str) -> bool:
        """Whether this solver's design is the same all along the axis."""
        case = self.points[0]
        if self.axis.name in _PRIOR:
            return is_hybrid(case, method) and not case.adaptive
        return self.axis.name in _SCORING and not (case.world.cell or case.adaptive)

    def _entry(self, job: _Job, progress: Progress = silent) -> Entry:
        name = self.patterns[job.pattern]
        index = 0 if name in SOLVERS and self._is_designed_once(name) else job.point
        if isinstance(name, str) and (index, name) not in self._entries:
            with located(f"pattern {job.pattern}{self._at(job.point)}"):
                if name in SOLVERS:
                    made = design_one(self.points[index], name, progress=labelled(progress, name))
                    self._entries[index, name] = designed_entry(name, made)
                else:
                    self._entries[index, name] = Entry(name, reference(name, self.points[index]))
        return self._entries[index, name]._replace(name=job.pattern)

    def check_score(self, score: str) -> None:
        """Refuse a score that this scenario never gives."""
        world = self.points[0].world
        needs = {
            ("sum_rate", "min_rate", "rate_gap"): world.cell,
            ("loss_db", "miss"): world.report.metric == "loss_db",
            ("mean_lmmse_db", "median_lmmse_db"): world.has_scatter or world.assumed.moment,
            _BOUNDS: world.report.bounds,
        }
        absent = [name for names, is_met in needs.items() if not is_met for name in names]
        choice("--score", score, [x for x in SCORES if x not in absent])

    def rows_at(self, index: int, progress: Progress = silent) -> list[dict[str, Any]]:
        axis, step = self.axis, labelled(progress, f"point {index + 1} of {len(self.points)}")
        jobs = {job: self._entry(job, step) for job in self._jobs if job.point == index}
        for label, estimator in self.estimators.items():
            met = [entry for job, entry in jobs.items() if job.estimator == label]
            check_patterns(met, replace(self.points[index], estimator=estimator))
        cases = [(entry, job.case) for job, entry in jobs.items()]
        found = scored_cases(cases, step, self._batch, self._at(index))
        rows = [row.at(axis.name, axis.values[index]) for row in found]
        key = "label" if self._is_paired else "estimator"
        return [row | {key: job.estimator} for job, row in zip(jobs, rows, strict=True)]

    def curves(self, points: Iterable[list[dict[str, Any]]]) -> Curves:
        world = self.points[0].world
        score = world.cell.goal if world.cell else world.receiver.metric or "mean_nmse_db"
        return Curves([row for rows in points for row in rows], self.axis.name, score, self._replay)

    def _replay(self, row: int) -> tuple[Tensor, Channels, Tensor]:
        entry, case = self._entry(self._jobs[row]), self._jobs[row].case
        world, W, link = entry.world or case.world, entry.W.to(case.world.device), case.world.link
        if entry.policy:
            raise InputError("an adaptive pattern has other pilots in each trial; use a Sounder")
        entries = trials_of(case) * world.users * link.rows * max(W.shape)
        at_most(entries, limits.BATCH_ENTRIES, "values in the trials", "compare with fewer")
        batches = trials_under(W, replace(case, world=world), self._batch)
        truths, fields, _ = zip(*batches, strict=True)
        y = world.assumed.unit * world.receiver.read(torch.cat(fields))
        truth = world.in_own_axes(combined(truths, torch.cat))
        return W, truth, link.in_cells(link.from_rows(y)) if link else y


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
