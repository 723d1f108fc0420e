"""Solvers. Each sees only a loss and a start, and is a ``run.Run``. ``pgm``, ``adam``, ``lbfgs``
and ``training`` move continuous phases; ``anneal`` and then ``discrete`` choose among states.
"""

from collections.abc import Callable

from torch import Tensor

from irs_torch.solvers.adam import AdamRun
from irs_torch.solvers.lbfgs import LbfgsRun
from irs_torch.solvers.pgm import PgmRun
from irs_torch.solvers.run import Loss, Options, Run

SOLVERS: dict[str, Callable[[Loss, Tensor, Options], Run]] = {
    "pgm": PgmRun,
    "adam": AdamRun,
    "lbfgs": LbfgsRun,
}
