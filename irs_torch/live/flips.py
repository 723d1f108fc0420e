"""Greedy flips, as labs steer: try each control's other states, and keep what reads better."""

from collections.abc import Callable

from torch import Tensor


def greedy_flips(
    read: Callable[[Tensor, int], Tensor], command: Tensor, states: int, passes: int
) -> Tensor:
    """From the commands (T, controls), which are changed in place and returned.

    ``read(command, control)`` gives scores (T,). Since its last call, only that control and the one
    before it have changed.
    """
    best = read(command, 0)
    for control in list(range(command.shape[1])) * passes:
        start = kept = command[:, control].clone()
        for shift in range(1, states):
            command[:, control] = (start + shift) % states
            score = read(command, control)
            kept, best = command[:, control].where(score > best, kept), best.maximum(score)
        command[:, control] = kept
    return command
