"""Pilots that locate a user in the near field of a 32x32 surface at 28 GHz."""

import math

import torch
from torch import Tensor

import irs_torch

WAVELENGTH, PILOTS = 0.0107, 16
CENTRE = torch.tensor([0.5, 0.3, 1.5], dtype=torch.float64)
LINE = (torch.arange(32, dtype=torch.float64) - 15.5) * WAVELENGTH / 2
ELEMENTS = torch.cartesian_prod(LINE, LINE, LINE.new_zeros(1))


def wave(position: Tensor) -> Tensor:
    """The spherical wave from a position, with its phase taken at the surface's centre."""
    squared = position @ position - 2 * ELEMENTS @ position + ELEMENTS.square().sum(1)
    phase = -2 * math.pi / WAVELENGTH * (squared.sqrt() - position.norm())
    return torch.complex(phase.cos(), phase.sin())


def readings(W: Tensor, theta: Tensor) -> Tensor:
    """theta is the position in metres, then the real and the imaginary part of the gain."""
    return torch.complex(theta[3], theta[4]) * (wave(theta[:3]) @ W.conj())


def users(count: int, generator: torch.Generator) -> Tensor:
    unit = torch.rand(count, 4, dtype=torch.float64, generator=generator)
    turn = 2 * math.pi * unit[:, 3:]
    return torch.cat([CENTRE + 0.5 * (unit[:, :3] - 0.5), turn.cos(), turn.sin()], 1)


def main(seed: int = 0) -> dict[str, Tensor]:
    loss = irs_torch.CramerRaoLoss(readings, users, target=[0, 1, 2])
    generator = torch.Generator().manual_seed(seed)
    patterns = {
        "random phases": irs_torch.baseline("random", "32x32", PILOTS, seed=seed),
        "focused beams": torch.stack([wave(x[:3]) for x in users(PILOTS, generator)], 1),
        "designed": irs_torch.design("32x32", PILOTS, objective=loss, seed=seed).W,
    }
    fresh = users(4000, generator)
    for name, W in patterns.items():
        bound = loss.bounds(W, fresh).diagonal(dim1=1, dim2=2).sum(1).mean()
        print(f"{name}: {1000 * bound.sqrt():.2f} mm")
    return patterns


if __name__ == "__main__":
    main()
