"""The likeliest board: its states and its wiring in turn, and then its dead elements."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.board.feed import FeedFit
from irs_torch.estimators.board.layouts import DEPARTURE, Arrangement, uprights
from irs_torch.estimators.board.rewiring import CHARGED, Matcher, log_odds, scanned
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
from irs_torch.physics.hardware import places_of
from irs_torch.physics.propagation.spherical import Feed
from irs_torch.utils.tensors import SINGLE
from irs_torch.utils.terminal import Progress, silent

# The starts that get a trial, the wirings that do in each round, and the most rounds.
_STARTS, _PROPOSALS, _ROUNDS = 2, 5, 4
# A proposal gets a trial if its log odds are within this of the best one's.
_WINDOW = 15.0
# Up to this share of the elements, another wiring is a small change.
_FEW_MOVED = 0.3
# The most steps on the states, and the gain in log evidence that ends them.
_STEPS, _SETTLED = 10, 2.0
# The steps on the dead elements, and the share of them that the first half assume.
_DEAD_STEPS, _MANY_DEAD = 10, 0.25
# The signs of azimuth and elevation under each of an arrangement's mirrors.
_FLIPS = (-1, 1), (1, -1), (-1, -1)


class BoardFit(NamedTuple):
    """The best trial, its states' deviations, and other guesses with their log odds."""

    trial: Trial
    deviations: Tensor
    alternatives: list[tuple[Guess, float]]


class BoardSearch:
    """``told`` are the data sheet's states. Groups keep their wiring, and none counts as dead."""

    def __init__(self, sounding: Sounding, told: Tensor, progress: Progress = silent) -> None:
        self._sounding, self._progress, known = sounding, progress, sounding.known
        self._used = usage(sounding.commands, len(told))
        self._is_free = not known.physics.hardware.groups
        alive = torch.ones(known.surface.elements, dtype=torch.bool, device=told.device)
        self._plain = uprights(known.surface)
        self.told = Guess(self._standard(told), self._plain[0], alive)
        # Powers are the same under conjugate states and a conjugate channel.
        self._has_image = known.receiver.hidden_phases > 0
        # Unless the places favour one side, a mirrored board reads as a mirrored room does.
        waves = known.assumed.waves
        self._is_symmetric = waves.is_plane and all(abs(sum(x)) < 1e-9 for x in waves.ranges)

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
        turned = [] if self._has_image and self._is_symmetric else [told.conj().resolve_conj()]
        return [told, *turned, *map(self._standard, (pair, halves))]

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
            new = self._sounding.tried(guess, trial, searches=step == 1 and steps < _STEPS)
            gain, trial = new.evidence - trial.evidence, new
            if step and gain < _SETTLED:
                break
        return trial

    @cached_property
    def _feeds(self) -> FeedFit:
        return FeedFit(self._sounding.known.surface)

    def _feed(self, channel: Tensor, each: Sequence[Arrangement]) -> Feed | None:
        """The feed that a channel by place shows, under the likeliest of these wirings."""
        waves = self._sounding.known.assumed.waves
        if waves.has_feed or not self._is_free:
            return None
        focus, numbers = waves.focus(), self._matcher.numbers
        flat = 1 if focus is None else focus.conj()
        ordered = {x: channel.cpu()[places_of(x.wiring())] * flat for x in each}
        shares = torch.tensor([self._feeds.share(x) for x in ordered.values()])
        costs = torch.tensor([CHARGED * x.cost for x in ordered])
        best = int((log_odds(shares, numbers) - costs).argmax())
        return self._feeds(list(ordered.values())[best], numbers)

    def _images(self, trial: Trial) -> list[tuple[Tensor, Guess]]:
        """Its channel by place; and if no reading tells them apart, its conjugate's."""
        guess, channel = trial.guess, trial.by_place()
        states = guess.states.conj().resolve_conj() if len(guess.states) > 2 else guess.states
        both = [(channel, guess), (channel.conj().resolve_conj(), guess._replace(states=states))]
        return both[: 1 + self._has_image]

    def _near_best(self, trial: Trial, found: list[tuple[float, Guess]]) -> list[Guess]:
        found.sort(key=lambda x: -x[0])
        distinct = {_key(trial.guess): trial.guess}
        for value, other in found:
            if value > found[0][0] - _WINDOW:
                distinct.setdefault(_key(other), other)
        return list(distinct.values())[1:]

    def _phases(self, guess: Guess) -> Tensor:
        return guess.lit(self._sounding.known.surface).sgn().to("cpu", SINGLE)

    def proposals(self, trial: Trial) -> list[Guess]:
        """Other wirings that score near the best, under a plane wave and under a feed."""
        now, found = trial.guess.arrangement, []
        # Once a feed has shown, its curvature has settled the conjugate too.
        for index, (channel, image) in enumerate(self._images(trial)[: 1 + (not trial.guess.feed)]):
            feeds = {self._feed(channel, [now, *self._plain])}
            if not trial.guess.feed:
                feeds.add(None)
            if index and self._is_symmetric:
                # A plane wave's conjugate is another plane wave, so that has been scored.
                feeds.discard(None)
            for feed in sorted(feeds, key=bool, reverse=True):
                lit = self._phases(guess := image._replace(feed=feed))
                each = (
                    self._matcher(channel, lit, now)
                    if self._is_free
                    else self._matcher.odds(channel, lit, [now])
                )
                found += [(x, guess._replace(arrangement=k)) for k, x in each.items()]
        best = max(odds for odds, _ in found)
        close = [(odds, self._plainest(x)) for odds, x in found if odds > best - _WINDOW]
        guesses = self._near_best(trial, close)
        # A feed for the present wiring is tried first.
        guesses.sort(key=lambda x: not (x.feed and x.arrangement == now))
        return [x for x in guesses[:_PROPOSALS] if not self._is_ruled_out(x, trial)]

    def _is_ruled_out(self, other: Guess, trial: Trial) -> bool:
        """A change of a few elements leaves the paths as they are, and needs no fit of its own."""
        own = trial.guess
        moved = (other.arrangement.wiring() != own.arrangement.wiring()).double().mean()
        if (
            moved > _FEW_MOVED
            or bool(other.feed) != bool(own.feed)
            or not other.states.equal(own.states)
        ):
            return False
        indices = self._sounding.commands[:, places_of(other.arrangement.wiring())]
        change = own.states[indices[trial.fitted.pilots]] - own.states[trial.indices]
        field = change @ (trial.fitted.channels()[1] * own.alive * own.lit(trial.known.surface))
        gradient, information = trial.fitted.regression(trial.known.receiver.project(field[None]))
        gain = float(gradient - information / 2) + own.arrangement.cost - other.arrangement.cost
        return gain < -_WINDOW

    def _plainest(self, guess: Guess) -> Guess:
        """Of the mirror images that read alike. The feed is mirrored with the wiring."""
        twins, feed = [guess], guess.feed
        mirrors = guess.arrangement.mirrors() if self._is_symmetric else []
        for own, (right, up) in zip(mirrors, _FLIPS, strict=False):
            image = feed and feed._replace(
                azimuth_deg=right * feed.azimuth_deg, elevation_deg=up * feed.elevation_deg
            )
            twins.append(guess._replace(arrangement=own, feed=image))
        # Turned tiles may spell a wiring that has a plainer name.
        twins += [
            x._replace(arrangement=plain)
            for x, plain in product(twins, self._plain)
            if x.arrangement.wiring().equal(plain.wiring())
        ]
        return min(twins, key=lambda x: x.arrangement.cost)

    def _mirrored(self, trial: Trial) -> list[Guess]:
        """Its mirror and conjugate images that one path cannot rule out, whatever their costs."""
        now, found = trial.guess.arrangement, []
        for channel, image in self._images(trial):
            for own in [now, *now.mirrors() * (self._is_free and not self._is_symmetric)]:
                feed = self._feed(channel, [own]) if trial.guess.feed else None
                guess = image._replace(arrangement=own, feed=feed)
                odds = self._matcher.odds(channel, self._phases(guess), [own])[own]
                found.append((odds + CHARGED * own.cost, guess))
        return self._near_best(trial, found)

    def _with_feed(self, trial: Trial, arrangement: Arrangement) -> Trial:
        """Under that wiring, with the feed that suits it."""
        fits = [
            x._replace(arrangement=arrangement, feed=self._feed(c, [arrangement]))
            for c, x in self._images(trial)
        ]
        fits = [x for x in fits if x.feed] or fits[:1]
        return max((self._again(self._sounding.tried(x)) for x in fits), key=self._merit)

    def _merit(self, trial: Trial) -> float:
        """Phases that turn against the data sheet's are one more departure."""
        return trial.merit - DEPARTURE * is_conjugate(trial.guess.states, self.told.states)

    def _without_dead(self, trial: Trial) -> Trial:
        """Many dead elements pass for the errors of all, so that none stands out. The first steps
        therefore assume that many are dead.
        """
        best = trial
        for step in range(_DEAD_STEPS * self._is_free):
            alive = living(trial, _MANY_DEAD if step < _DEAD_STEPS // 2 else None)[0]
            if not torch.equal(alive, trial.guess.alive):
                trial = self._resumed(trial, trial.guess._replace(alive=alive))
                best = max(best, trial, key=lambda x: x.evidence + log_prior(x.guess.alive))
        return best

    def _resumed(self, trial: Trial, guess: Guess | None = None) -> Trial:
        return self._sounding.tried(guess or trial.guess, trial, searches=False)

    def _alternative(self, guess: Guess, best: Trial) -> Trial:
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
        if told.merit >= needed or self._again(told).merit >= needed:
            return None
        # Plane waves fit a close horn badly, and a wrong board may fit it better.
        is_curved = not told.known.assumed.waves.has_feed
        lit = self._with_feed(told, self.told.arrangement) if is_curved else told
        return best.guess if lit.merit < needed else None

    def _rewired(self) -> tuple[Trial, list[tuple[Guess, float]]]:
        """The best trial, and the last round's other guesses with their evidence."""
        tried = self._sounding.tried
        best = max((self.settled(tried(x), 2) for x in self.starts()), key=self._merit)
        for done in range(_ROUNDS):
            self._progress("wirings", done, _ROUNDS)
            best = self.settled(best, 3) if len(best.guess.states) > 2 else self._again(best)
            others: list[tuple[Guess, float]] = []
            for guess in self.proposals(best):
                if self._merit(trial := self._alternative(guess, best)) > self._merit(best):
                    best, others = trial, []
                    break
                others.append((guess, trial.evidence))
            else:
                break
        return best, others

    def __call__(self) -> BoardFit:
        best, others = self._rewired()
        own, plain = best.guess, self.told.arrangement
        if own.feed and (feed := self._feed(best.by_place(), [own.arrangement])):
            best = max(best, self._resumed(best, own._replace(feed=feed)), key=self._merit)
        seen = {_key(x) for x, _ in others}
        trials = [self._alternative(x, best) for x in self._mirrored(best) if _key(x) not in seen]
        # A wiring is named only if it beats the plain one under the feed that suits that.
        trials += [self._with_feed(best, plain)] if own.arrangement != plain else []
        # Evidence grows as a fit is carried on, so others are held against one as fresh as theirs.
        fresh = self._alternative(best.guess, best) if trials or others else best
        winner = max([fresh, *trials], key=self._merit)
        is_rewired = winner.guess.arrangement != own.arrangement
        if winner is not fresh and (not is_rewired or self._merit(winner) > self._merit(best)):
            trials = [fresh, *(x for x in trials if x is not winner)]
            best = fresh = winner
        others += [(x.guess, x.evidence) for x in trials]
        odds = [(guess, x - min(fresh.evidence, best.evidence)) for guess, x in others]
        twins = best.guess.arrangement.mirrors() * (self._is_symmetric and self._is_free)
        odds += [(best.guess._replace(arrangement=x), 0.0) for x in twins]
        best = self.settled(self._without_dead(self.settled(best)))
        return BoardFit(best, refined(best).deviations, odds)


def is_conjugate(states: Tensor, other: Tensor) -> bool:
    """Whether these states are nearer the conjugates of the others than those themselves."""
    return len(states) > 2 and bool((states @ other).abs() > (states.conj() @ other).abs())


def _key(guess: Guess) -> bytes:
    wiring, states = guess.arrangement.wiring().numpy(), guess.states.cpu().numpy()
    return bytes(wiring.tobytes() + states.tobytes() + bytes([bool(guess.feed)]))
