"""Pilots for a line of 32 elements that scatter into each other, a quarter wavelength apart."""

import math

import torch
from torch import Tensor

import irs_torch

INDEX = torch.arange(32, dtype=torch.float64)
GAPS = (INDEX[:, None] - INDEX).abs()
COUPLING = (0.25 * torch.exp(-0.5j * math.pi * GAPS) / GAPS).where(GAPS > 0, 0)


def loss_with(coupling: Tensor) -> irs_torch.CramerRaoLoss:
    """The bound on the angle. theta is that angle, then the two parts of the gain."""

    def readings(W: Tensor, theta: Tensor) -> Tensor:
        loads = W.mH
        waves = torch.linalg.inv(torch.eye(32) - coupling * loads[:, None]).sum(2)
        response = torch.exp(1j * math.pi * theta[0] * INDEX)
        return torch.complex(theta[1], theta[2]) * ((loads * waves) @ response)

    return irs_torch.CramerRaoLoss(readings, users, target=[0])


def users(count: int, generator: torch.Generator) -> Tensor:
    angle, turn = torch.rand(2, count, dtype=torch.float64, generator=generator)
    return torch.stack([0.4 * angle, (2 * math.pi * turn).cos(), (2 * math.pi * turn).sin()], 1)


def main(seed: int = 0) -> dict[str, float]:
    true, plain = loss_with(COUPLING), loss_with(0 * COUPLING)
    patterns = {
        "random phases": irs_torch.baseline("random", 32, 8, seed=seed),
        "designed without coupling": irs_torch.design(32, 8, objective=plain, seed=seed).W,
        "designed with it": irs_torch.design(32, 8, objective=true, seed=seed).W,
    }
    fresh = users(4000, torch.Generator().manual_seed(seed))
    found = {k: 10 * math.log10(true.bounds(W, fresh).mean()) for k, W in patterns.items()}
    for name, bound_db in found.items():
        print(f"{name}: {bound_db:.1f} dB")
    return found


if __name__ == "__main__":
    main()
