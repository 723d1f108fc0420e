"""Adam (Kingma and Ba, arXiv:1412.6980) on the phases of W = sqrt(beta) exp(j phases)."""

from torch import Tensor
from torch.optim import Adam

from irs_torch.solvers.run import Loss, Options, PhaseRun


class AdamRun(PhaseRun):
    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, start, options)
        # Each phase's gradient shrinks with the size of W, so epsilon must too.
        eps = 1e-3 / self.pattern.phases.numel()
        self.optimizer = Adam(self.pattern.parameters(), lr=options.learning_rate, eps=eps)
