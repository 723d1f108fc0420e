"""Pilots for a beyond-diagonal surface, whose scattering matrix is any unitary one.

A pilot reads tr(Theta^H H) of the cascaded channel H. For N elements and K >= N^2 pilots, the least
error of H is N^3 / K times the noise, which orthogonal training reaches.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import orthogonal

import irs_torch

ELEMENTS, PILOTS = 3, 12


def readings(W: Tensor, theta: Tensor) -> Tensor:
    """Each column of W is one matrix Theta, and theta holds the two parts of H."""
    return torch.complex(*theta.view(2, -1)) @ W.conj()


def main(seed: int = 0) -> float:
    torch.manual_seed(seed)
    surface = nn.Module()
    surface.matrices = nn.Parameter(torch.randn(PILOTS, ELEMENTS, ELEMENTS, dtype=torch.complex128))
    orthogonal(surface, "matrices")
    # The readings are linear in H, so the bound is the same at every H.
    loss = irs_torch.CramerRaoLoss(readings, torch.zeros(1, 2 * ELEMENTS**2))
    optimizer = torch.optim.Adam(surface.parameters(), lr=0.05)
    for _ in range(300):
        optimizer.zero_grad()
        (bound := loss(surface.matrices.flatten(1).T)).log().backward()
        optimizer.step()
    gap_db = 10 * math.log10(bound.item() / (ELEMENTS**3 / PILOTS))
    print(f"designed: {gap_db:.4f} dB above the optimum")
    return gap_db


if __name__ == "__main__":
    main()
