"""A pilot pattern W, with the hardware, prior and settings that it was designed for."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.channels.mixture.model import MixtureModel
from irs_torch.channels.scenario import Scenario
from irs_torch.physics.hardware import Groups, States, by_place
from irs_torch.physics.propagation.hop import SharedHop
from irs_torch.physics.sector import Sector
from irs_torch.physics.surface import Surface, surface_for
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import REAL, as_pattern, power


@dataclass(frozen=True, eq=False)
class Policy:
    """The first ``opening`` pilots are those of W, and each later one is chosen from the posterior.

    With ``weights`` (later pilots, parts, elements), a trained rule chooses, from the posterior
    over these ``components`` of the learned prior with these ``shares``; else a greedy one does.
    ``fixed`` is the best fixed design, kept for comparison where W is not that.
    """

    opening: int
    weights: Tensor | None = None
    components: Tensor | None = None
    shares: Tensor | None = None
    fixed: Tensor | None = None

    def for_another_mixture(self) -> "Policy":
        """``components`` index the mixture that it was trained on; of another, it sees them all."""
        return replace(self, components=None, shares=None)

    def check(self, W: Tensor, components: int) -> None:
        """Refuse a policy from a file that does not fit its pattern."""
        (elements, pilots), weights, fixed = W.shape, self.weights, self.fixed
        fits = 1 <= self.opening <= pilots and (fixed is None or fixed.shape == W.shape)
        if weights is not None:
            fits &= (
                weights.shape[::2] == (pilots - self.opening, elements)
                and weights.shape[1] % 3 == 2
            )
            fits &= self.components is not None and bool((self.components.abs() < components).all())
        if not fits or not all(
            x is None or x.isfinite().all() for x in (weights, fixed, self.shares)
        ):
            raise InputError("the policy does not fit the pattern; design it again")


@dataclass(frozen=True, eq=False, kw_only=True)
class Pattern:
    """``W`` is complex128 (elements, pilots). The surface applies its conjugate, ``reflection``.

    ``history`` holds the loss at the start and after each of ``steps`` steps, and ``stop`` says
    why the solver ended. A pattern from another tool's file has no settings and no history.
    """

    W: Tensor = field(repr=False)
    surface: Surface
    sector: Sector | None = None
    states: States | None = None
    groups: Groups | None = field(default=None, repr=False)
    mixture: MixtureModel | None = field(default=None, repr=False)
    # A site's model in a file of an earlier release, which is saved again as it was.
    zones: dict[str, Tensor] | None = field(default=None, repr=False)
    policy: Policy | None = field(default=None, repr=False)
    calibration: Tensor | None = field(default=None, repr=False)
    wiring: Tensor | None = field(default=None, repr=False)
    hop: SharedHop | None = field(default=None, repr=False)
    estimator: str = "ml"
    method: str = "imported"
    objective: str = ""
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    history: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=REAL), repr=False)
    steps: int = 0
    seconds: float = 0.0
    stop: str = ""
    # These two are not saved: the loss history of every start, as in ``Result``, and on a surface
    # with states, the continuous design that W grew from.
    starts: tuple[Tensor, ...] = field(default=(), repr=False)
    continuous: Tensor | None = field(default=None, repr=False)
    scores: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def reflection(self) -> Tensor:
        """The physical reflection coefficients (elements, pilots)."""
        return self.W.conj().resolve_conj()

    @property
    def opening(self) -> int:
        """How many pilots are played as W has them; an adaptive pattern chooses the others."""
        return self.policy.opening if self.policy else self.W.shape[1]

    @property
    def state_indices(self) -> Tensor | None:
        """Each entry's state (elements, pilots), counted from 0; None for continuous phases.

        An absent element has state 0. With a ``wiring``, they are in the order of a command.
        """
        if not self.states:
            return None
        indices = self.states.nearest(self.W)
        return by_place(self.groups.masked(indices, 0) if self.groups else indices, self.wiring)

    @property
    def by_group(self) -> Tensor:
        """W with one row a group, and so without absent elements."""
        return self.groups.firsts(self.W, 0) if self.groups else self.W

    @property
    def beta(self) -> float:
        """The largest power that an element reflects."""
        return self.states.beta if self.states else min(1.0, round(float(power(self.W).max()), 12))


def with_groups(name: object, pattern: Pattern, groups: Groups | None) -> Pattern:
    """The pattern with 0 at the absent elements. One that splits a group is refused."""
    if groups is None:
        return pattern
    own = (pattern.groups or groups).numbers
    if any(old < 0 <= new for old, new in zip(own, groups.numbers, strict=True)):
        raise InputError(f"{name} has absent elements that these groups lack; mark them -1 too")
    if not groups.holds(W := groups.masked(pattern.W, 0)):
        raise InputError(
            f"{name} does not switch these groups together; drop --groups, or design with them"
        )
    policy = pattern.policy
    if policy and policy.fixed is not None:
        policy = replace(policy, fixed=groups.masked(policy.fixed, 0))
    return replace(pattern, W=W, groups=groups, policy=policy)


def to_pattern(W: Any) -> Pattern:
    """A ``Pattern`` with its W checked; a bare matrix is put on a half-wavelength line."""
    matrix = as_pattern(W).detach()
    if isinstance(W, Pattern):
        return replace(W, W=matrix)
    return Pattern(W=matrix, surface=surface_for(matrix, getattr(W, "surface", None)))


def playing(world: Scenario, settings: Tensor) -> Pattern:
    """The pattern whose pilots are these settings (count, elements)."""
    board: dict[str, Any] = {"states": world.states, "groups": world.groups, "wiring": world.wiring}
    return Pattern(W=settings.mH.resolve_conj().cpu(), surface=world.surface, **board)
