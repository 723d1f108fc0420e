"""How an adaptive pattern goes on after its opening pilots."""

from dataclasses import dataclass, replace

from torch import Tensor

from irs_torch.core.errors import InputError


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
