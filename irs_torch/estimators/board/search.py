"""The likeliest board: its states and its wiring in turn, and then its dead elements."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.board.layouts import DEPARTURE, Arrangement, layouts
from irs_torch.estimators.board.rewiring import CHARGED, Matcher, scanned
from irs_torch.estimators.board.trial import (
    Guess,
    Sounding,
    Trial,
    living,
    log_prior,
    refined,
    standardised,
    usage,
)
from irs_torch.utils.terminal import Progress, silent

# The starts that get a trial, the wirings that do in each round, and the most rounds.
_STARTS, _RIVALS, _ROUNDS = 2, 5, 4
# A proposal gets a trial if its log odds are within this of the best one's.
_WINDOW = 15.0
# The most steps on the states, and the gain in log evidence that ends them.
_STEPS, _SETTLED = 10, 2.0
# The steps on the dead elements, and the share of them that the first half assume.
_DEAD_STEPS, _MANY_DEAD = 10, 0.25


class BoardFit(NamedTuple):
    """The best trial, the deviation of each of its states, and its rivals with their log odds."""

    trial: Trial
    deviations: Tensor
    rivals: list[tuple[Guess, float]]


class BoardSearch:
    """``told`` are the data sheet's states. Groups keep their wiring, and none counts as dead."""

    def __init__(self, sounding: Sounding, told: Tensor, progress: Progress = silent) -> None:
        self._sounding, self._progress, known = sounding, progress, sounding.known
        self._used = usage(sounding.commands, len(told))
        self._is_free = not known.physics.hardware.groups
        alive = torch.ones(known.surface.elements, dtype=torch.bool, device=told.device)
        plain = Arrangement.upright(layouts(known.surface)[0])
        self.told = Guess(self._standard(told), plain, alive)
        # Powers are the same under conjugate states and a conjugate channel.
        self._has_image = known.receiver.hidden_phases > 0

    @cached_property
    def _matcher(self) -> Matcher:
        known = self._sounding.known
        numbers = known.receiver.likelihood.parts * len(self._sounding.y) / 2
        return Matcher(known.assumed.waves, numbers)

    def _standard(self, states: Tensor) -> Tensor:
        is_offset_hidden = self._sounding.known.receiver.direct
        return standardised(states, self._used) if is_offset_hidden else states

    def _first_states(self) -> list[Tensor]:
        """As told, or turning the other way; the most used two alone; or even against odd."""
        told = self.told.states
        if len(told) == 2:
            return [told]
        pair = torch.zeros_like(told).index_put(
            (self._used.topk(2).indices,), told.new_tensor([1, -1])
        )
        halves = 1 - 2 * (torch.arange(len(told)) % 2).to(told)
        return [told, told.conj().resolve_conj(), *map(self._standard, (pair, halves))]

    def starts(self, window: float = _WINDOW) -> list[Guess]:
        found = sorted(scanned(self._sounding, self._first_states()), key=lambda x: -x[0])
        found = [x for x in found if self._is_free or not x[2].cost]
        return [
            self.told._replace(states=states, arrangement=arrangement)
            for odds, states, arrangement in found[:_STARTS]
            if odds > found[0][0] - window
        ]

    def settled(self, trial: Trial, steps: int = _STEPS) -> Trial:
        """With the states that suit its wiring."""
        for step in range(steps if len(trial.guess.states) > 2 else 0):
            guess = trial.guess._replace(states=self._standard(refined(trial).states))
            # The first steps may move the states far, and so bring other paths into view.
            new = self._sounding.tried(guess, trial, searches=step % 3 == 1)
            gain, trial = new.evidence - trial.evidence, new
            if step and gain < _SETTLED:
                break
        return trial

    def _scored(
        self, trial: Trial, odds: Callable[[Tensor], dict[Arrangement, float]]
    ) -> list[Guess]:
        """Other guesses that score near the best, with its states and with their conjugates."""
        guess, channel, found = trial.guess, trial.by_place(), []
        images = [(channel, guess.states), (channel.conj(), guess.states.conj())]
        for own, states in images[: 1 + self._has_image]:
            states = states.resolve_conj() if len(states) > 2 else guess.states
            found += [
                (x, Guess(states, k, guess.alive)) for k, x in odds(own.resolve_conj()).items()
            ]
        found.sort(key=lambda x: -x[0])
        distinct = {_key(guess): guess}
        for value, other in found:
            if value > found[0][0] - _WINDOW:
                distinct.setdefault(_key(other), other)
        return list(distinct.values())[1:]

    def proposals(self, trial: Trial) -> list[Guess]:
        now, matcher = trial.guess.arrangement, self._matcher
        if self._is_free:
            return self._scored(trial, lambda channel: matcher(channel, now))[:_RIVALS]
        return self._scored(trial, lambda channel: matcher.odds(channel, [now]))

    def _images(self, trial: Trial) -> list[Guess]:
        """Its mirror images that one path cannot rule out, whatever their costs."""
        each = [now := trial.guess.arrangement, *now.mirrors() * self._is_free]

        def odds(channel: Tensor) -> dict[Arrangement, float]:
            return {k: x + CHARGED * k.cost for k, x in self._matcher.odds(channel, each).items()}

        return self._scored(trial, odds)

    def _merit(self, trial: Trial) -> float:
        """Phases that turn against the data sheet's are one more departure."""
        return trial.merit - DEPARTURE * is_conjugate(trial.guess.states, self.told.states)

    def _without_dead(self, trial: Trial) -> Trial:
        """Many dead elements pass for the errors of all, so that none stands out. The first steps
        therefore assume that many are dead.
        """
        found = [trial]
        for step in range(_DEAD_STEPS * self._is_free):
            alive = living(trial, _MANY_DEAD if step < _DEAD_STEPS // 2 else None)[0]
            if not torch.equal(alive, trial.guess.alive):
                trial = self._resumed(trial, trial.guess._replace(alive=alive))
                found.append(trial)
        return max(found, key=lambda x: x.evidence + log_prior(x.guess.alive))

    def _resumed(self, trial: Trial, guess: Guess | None = None) -> Trial:
        return self._sounding.tried(guess or trial.guess, trial, searches=False)

    def _rival(self, guess: Guess, best: Trial) -> Trial:
        """A close one gets a second fit, as the best one has had."""
        trial = self._sounding.tried(guess)
        return trial if trial.evidence < best.evidence - 3 * _WINDOW else self._again(trial)

    def _again(self, trial: Trial) -> Trial:
        return max(trial, self._resumed(trial), key=lambda x: x.evidence)

    def suspects_wiring(self) -> bool:
        """Whether another wiring leads the scan, which fits nothing and is quick."""
        return bool(self.starts()[0].arrangement.cost)

    def doubt(self) -> Guess | None:
        """A board that explains the readings far better than the told one, after a brief search."""
        tried, count = self._sounding.tried, len(self.told.states)
        starts = self.starts(math.inf)
        if count == 2 and _key(starts[0]) == _key(self.told):
            return None
        starts = [x for x in starts if _key(x) != _key(self.told)]
        told = tried(self.told)
        best = max((self.settled(x, 3) for x in [told, *map(tried, starts)]), key=lambda x: x.merit)
        needed = best.merit - DEPARTURE - (refined(best).occam if count > 2 else 0)
        return best.guess if told.merit < needed and self._again(told).merit < needed else None

    def _rewired(self) -> tuple[Trial, list[Trial]]:
        """The best trial, and the last round's others."""
        tried = self._sounding.tried
        best = max((self.settled(tried(x), 2) for x in self.starts()), key=self._merit)
        for done in range(_ROUNDS):
            self._progress("wirings", done, _ROUNDS)
            best = self.settled(best) if len(best.guess.states) > 2 else self._again(best)
            trials = [best, *(self._rival(x, best) for x in self.proposals(best))]
            best, last = max(trials, key=self._merit), best
            if best is last:
                break
        return best, [x for x in trials if x is not best]

    def __call__(self) -> BoardFit:
        best, others = self._rewired()
        # Evidence grows as a fit is carried on, so rivals are held against one as fresh as theirs.
        fresh = self._rival(best.guess, best)
        seen = {_key(x.guess) for x in others}
        others += [self._rival(x, fresh) for x in self._images(best) if _key(x) not in seen]
        winner = max([fresh, *others], key=self._merit)
        is_rewired = winner.guess.arrangement != best.guess.arrangement
        if winner is not fresh and (not is_rewired or self._merit(winner) > self._merit(best)):
            others = [fresh, *(x for x in others if x is not winner)]
            best = fresh = winner
        odds = [(x.guess, x.evidence - min(fresh.evidence, best.evidence)) for x in others]
        best = self.settled(self._without_dead(best))
        return BoardFit(best, refined(best).deviations, odds)


def is_conjugate(states: Tensor, other: Tensor) -> bool:
    """Whether these states are nearer the conjugates of the others than those themselves."""
    return len(states) > 2 and bool((states @ other).abs() > (states.conj() @ other).abs())


def _key(guess: Guess) -> bytes:
    return bytes(
        guess.arrangement.wiring().numpy().tobytes() + guess.states.cpu().numpy().tobytes()
    )
