"""The channel objective for large patterns, at a cost that is little more than their FFTs'."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


class _Moments(torch.autograd.Function):
    """All that the loss needs of the tables (pilots, G), with one pass over each going back."""

    @staticmethod
    def forward(
        ctx: Any, cells: Tensor, rivals: Tensor, *tables: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        a, count = tables[0], len(tables)
        gram = a.new_empty(a.shape[1], count, count)
        for i, first in enumerate(tables):
            conjugate = first.conj().resolve_conj()
            for j in range(i, count):
                gram[:, i, j] = (conjugate * tables[j]).sum(0)
                gram[:, j, i] = gram[:, i, j].conj()
        ctx.save_for_backward(cells, rivals, *tables)
        return gram, torch.stack([x[:, cells] for x in tables]), a[:, rivals].mH @ a

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any, gram: Tensor, picked: Tensor, cross: Tensor
    ) -> tuple[Tensor | None, ...]:
        cells, rivals, *tables = ctx.saved_tensors
        gram, a, grads = (gram + gram.mH).permute(1, 2, 0).contiguous(), tables[0], []
        for j in range(len(tables)):
            grad = a * gram[0, j]
            for i in range(1, len(tables)):
                grad.addcmul_(tables[i], gram[i, j])
            grads.append(grad.index_add_(1, cells, picked[j]))
        grads[0].addmm_(a[:, rivals], cross).index_add_(1, rivals, a @ cross.mH)
        return None, None, *grads


def moments(tables: list[Tensor], cells: Tensor, rivals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From a and its slopes: their inner products in each cell (G, 1 + dims, 1 + dims), their
    values at some cells (..., 1 + dims, pilots), and the products (G, rivals) of every a with the
    rivals'.
    """
    gram, picked, cross = _Moments.apply(cells.flatten(), rivals, *tables)
    picked = picked.permute(2, 0, 1).unflatten(0, cells.shape)
    return gram.to(torch.complex128), picked.to(torch.complex128).contiguous(), cross.T
