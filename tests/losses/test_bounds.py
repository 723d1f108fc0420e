import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.autograd.functional import hessian

from irs_torch import Surface, baseline, bayesian_crb, conditional_crb, fisher_density, hybrid_crb
from irs_torch.losses.bounds.density import GridDensity, density_matrices
from irs_torch.physics.grid import Grid
from irs_torch.physics.sector import sector_for

SNR_DB, SNR = 3, 10**0.3
CASES = [(Surface(1, 6), [[-0.4], [0.3]]), (Surface(3, 4), [[-0.4, 0.2], [0.3, -0.6]])]


def information(W, surface, angles, gains):
    """Autograd's Hessian of the negative log-likelihood, by (Re alpha, Im alpha, angles).

    It is linear in y, so noise-free y gives its expectation. ``gains`` has the direct path first.
    """
    count = len(gains)
    row, column = (
        torch.arange(surface.elements) // surface.columns,
        torch.arange(surface.elements) % surface.columns,
    )
    position = torch.stack([column, -row], 1)[:, : surface.dims].double()

    def mean(theta):
        alpha, psi = torch.complex(theta[:count], theta[count : 2 * count]), theta[2 * count :]
        h = torch.exp(1j * math.pi * (position @ psi.view(angles.shape).T)) @ alpha[1:]
        return alpha[0] + W.mH @ h

    theta = torch.cat([gains.real, gains.imag, angles.flatten()])
    y = mean(theta)
    return hessian(lambda t: SNR * torch.view_as_real(y - mean(t)).square().sum(), theta)


def gain_errors(covariance, count):
    return covariance.diagonal()[: 2 * count].view(2, count).sum(0)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("on-off", (24.4, 24.4, 24.4)),
        ("dft-first", (43.2, 30.8, 40.4)),
        ("dft-spaced", (42.3, 37.0, 40.4)),
        ("dft-shifted", (42.3, 37.0, 40.4)),
    ],
)
def test_table_one_of_the_paper(name, published):
    q = fisher_density(baseline(name, 8, 4), torch.arange(-500, 500) / 500)
    assert tuple(round(10 * math.log10(x), 1) for x in (q.max(), q.min(), q.mean())) == published


@pytest.mark.parametrize(("surface", "angles"), CASES)
def test_conditional_bound_matches_autograd(surface, angles):
    W, angles = baseline("random", surface, 7), torch.tensor(angles).double()
    gains = torch.tensor([2 - 1j, 0.5 + 1j, -0.8j], dtype=torch.complex128)
    covariance = information(W, surface, angles, gains).inverse()
    bound = conditional_crb(
        W, surface.outer_angles(angles), gains[1:], snr_db=SNR_DB, surface=surface
    )
    assert torch.allclose(bound.angles.flatten(), covariance.diagonal()[6:])
    assert torch.allclose(torch.cat([bound.direct[None], bound.gains]), gain_errors(covariance, 3))

    def channel(theta):
        u = surface.response(theta[6:].view(angles.shape))
        return torch.view_as_real(torch.complex(theta[1:3], theta[4:6]) @ u).flatten()

    D = torch.autograd.functional.jacobian(
        channel, torch.cat([gains.real, gains.imag, angles.flatten()])
    )
    assert bound.channel == pytest.approx(float((D @ covariance @ D.T).trace()))


@pytest.mark.parametrize(("surface", "angles"), CASES)
def test_hybrid_bound_matches_autograd_averaged_over_gains(surface, angles):
    """The information is quadratic in the gains, so four sign patterns give its exact mean.

    This also pins the gain bound to tr(J_aa^-1); the paper's real form is four times that.
    """
    W, angles = baseline("random", surface, 7), torch.tensor(angles).double()
    signs = [torch.tensor([1, a, b], dtype=torch.complex128) for a in (1, -1) for b in (1j, -1j)]
    F = sum(information(W, surface, angles, gains) for gains in signs) / 4
    F[:6, :6] += 2 * torch.eye(6)
    bound = hybrid_crb(W, surface.outer_angles(angles), snr_db=SNR_DB, surface=surface)
    assert torch.allclose(bound.angles.flatten(), F.inverse().diagonal()[6:])
    assert torch.allclose(torch.cat([bound.direct[None], bound.gains]), gain_errors(F.inverse(), 3))


@pytest.mark.parametrize("angle_range", [(-1, 1), (0.1, 0.7)])
def test_bayesian_bound_matches_autograd_averaged_over_the_prior(angle_range):
    """Seven Gauss-Legendre nodes a path are exact enough for a surface of two elements."""
    surface, W = Surface(1, 2), baseline("random", 2, 3)
    nodes, weights = np.polynomial.legendre.leggauss(7)
    nodes, F = np.mean(angle_range) + nodes * np.ptp(angle_range) / 2, 0
    for i in range(7):
        for j in range(7):
            angles = torch.tensor([[nodes[i]], [nodes[j]]])
            for a, b in ((1, 1j), (-1, -1j)):
                gains = torch.tensor([1, a, b], dtype=torch.complex128)
                F = F + information(W, surface, angles, gains) * weights[i] * weights[j] / 8
    # The cross term of the two angles has mean zero over independent gains.
    F[6, 7] = F[7, 6] = 0
    F[:6, :6] += 2 * torch.eye(6)
    bound = bayesian_crb(W, paths=2, snr_db=SNR_DB, angle_range=angle_range)
    assert torch.allclose(bound.angles, F.inverse().diagonal()[6:], rtol=1e-4)
    assert torch.allclose(bound.gains, gain_errors(F.inverse(), 3)[1:], rtol=1e-4)


@pytest.mark.parametrize("surface", [Surface(1, 8), Surface(2, 3)])
def test_bayesian_information_is_the_monte_carlo_mean_of_the_hybrid(surface, generator):
    W = baseline("random", surface, 4)
    angles = surface.outer_angles(sector_for(surface, (-0.2, 0.5)).sample((40000, 2), generator))
    bound = bayesian_crb(W, paths=2, angle_range=(-0.2, 0.5), surface=surface)
    mean = hybrid_crb(W, angles, surface=surface).gain_information.mean(0)
    assert (bound.gain_information - mean).abs().max() < 0.01 * mean.abs().max()
    density = fisher_density(W, angles, surface=surface).mean((0, 1)).reshape(surface.dims, -1)
    expected = density.inverse().diagonal() / 10**0.5
    assert torch.allclose(bound.angles[0].reshape(-1), expected, rtol=0.02)


def test_corollary_one_not_lemma_one():
    """Corollary 1's matrix is [[5, 4, 4], [4, 33, 4], [4, 4, 33]]; Lemma 1 would give 3.057."""
    J = bayesian_crb(baseline("dft-spaced", 8, 4), paths=2, snr_db=0).gain_information
    assert torch.allclose(J, J.new_tensor([[5, 4, 4], [4, 33, 4], [4, 4, 33]]))
    assert torch.linalg.eigvalsh(J)[0] == pytest.approx(4.029, abs=5e-4)


def test_gain_bound_is_reached_by_the_posterior_mean(generator):
    """With known angles the Gaussian posterior mean meets the bound, so no larger one holds."""
    W, angles = baseline("random", 8, 4), torch.tensor([0.1, 0.6]).double()
    A = torch.cat([torch.ones(4, 1), W.mH @ Surface(1, 8).response(angles[:, None]).T], 1)
    alpha, noise = (torch.randn(n, 40000, dtype=W.dtype, generator=generator) for n in (3, 4))
    found = torch.linalg.solve(A.mH @ A + torch.eye(3), A.mH @ (A @ alpha + noise))
    bound = hybrid_crb(W, angles, snr_db=0)
    assert torch.allclose((found - alpha)[1:].abs().square().mean(1), bound.gains, rtol=0.03)


def test_remark_three_with_its_pi_squared():
    q = fisher_density(baseline("dft-first", 8, 8, beta=0.5), [0.123, -0.7])
    assert q.tolist() == pytest.approx(
        [2 * math.pi**2 * 8 * 0.5 * sum(m * m for m in range(8))] * 2
    )


@pytest.mark.parametrize(
    ("pilots", "angles", "gains"),
    [(1, [0.2], [1]), (4, [0.1, 0.4, 0.8], [1, 1, 1]), (8, [0.3, 0.3], [1, 1j]), (8, [0.3], [0])],
    ids=["one pilot", "too few pilots", "coinciding paths", "no gain"],
)
def test_unidentifiable_cases_say_so(pilots, angles, gains):
    W = baseline("random", 32, pilots)
    bound = conditional_crb(W, angles, gains)
    assert not bound.identifiable and bound.channel.isinf() and bound.angles.isinf().all()
    assert hybrid_crb(W, angles).angles.isfinite().all()


def test_bounds_are_batched_and_differentiable():
    W = torch.stack([baseline("random", 4, 4, seed=seed) for seed in range(2)])
    angles, gains = torch.tensor([[0.1], [0.5]]).double(), torch.ones(2, 1)
    for bound in (
        lambda W, rows: hybrid_crb(W, angles[rows]),
        lambda W, rows: bayesian_crb(W, angle_range=(0, 0.5)),
        lambda W, rows: conditional_crb(W, angles[rows], gains[rows]),
    ):
        assert torch.allclose(bound(W, slice(2)).gains[1], bound(W[1], 1).gains)
        assert gradcheck(
            lambda W, f=bound: f(W, 0).angles + f(W, 0).gains, W[0].clone().requires_grad_()
        )


@pytest.mark.parametrize("surface", [Surface(1, 6), Surface(3, 4), Surface(70, 1), Surface(1, 200)])
@pytest.mark.parametrize(("angle_range", "factor"), [(None, 1), (None, 2), ((-0.2, 0.43), 3)])
def test_fft_density_and_its_backward_match_the_dense_path(surface, angle_range, factor):
    grid = Grid.over(sector_for(surface, angle_range), tuple(factor * n for n in surface.sizes))
    W, fast = baseline("random", surface, 2).requires_grad_(), GridDensity(surface, grid)
    dense = density_matrices(W, surface, grid.points())
    assert (fast(W) - dense).abs().max() < 1e-11 * dense.max()
    assert gradcheck(lambda W: fast(W) / dense.max().detach(), W, fast_mode=True)
