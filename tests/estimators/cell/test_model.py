"""Channels as a product: their draws, their bound and their scores."""

import math

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, Surface, sample_channels

CELL = {"shared": ("users", "antennas"), "users": 3, "antennas": "2x3", "bs_paths": 2, "paths": 2}
SURFACE = Surface(3, 4)


def waves(rows, columns, angles):
    """A phase step of pi x angle to the right and upwards, with the phase 0 in the middle."""
    down, right = (torch.arange(n).double() - (n - 1) / 2 for n in (rows, columns))
    params = torch.cartesian_prod(-down, right).flip(1)
    return torch.exp(1j * math.pi * (angles @ params.T))


def from_paths(angles, bs_angles, gains):
    return (gains * waves(2, 3, bs_angles)).mT @ waves(3, 4, angles)


def test_a_cell_is_its_hop_times_each_users_own(generator):
    truth = sample_channels(SURFACE, 5, generator=generator, **CELL)
    assert truth.channel.shape == (5, 3, 6, 12) and truth.hop.shape == (5, 6, 12)
    assert torch.allclose(truth.hop.abs().square().mean((1, 2)), torch.ones(5).double())
    own = truth.channel / truth.hop[:, None]
    assert torch.allclose(own, own[:, :, :1].expand_as(own))
    assert torch.linalg.matrix_rank(truth.hop).tolist() == [2] * 5
    assert torch.allclose(from_paths(truth.angles, truth.bs_angles, truth.gains), truth.channel)
    W = irs_torch.baseline("random", SURFACE, 5)
    y = irs_torch.observe(W, truth, snr_db=None)
    assert torch.allclose(y, truth.direct[..., None] + truth.channel @ W.conj())
    assert truth[1:3].hop.shape == (2, 6, 12)


@pytest.mark.parametrize("room", [{}, {"scatter": 0.5}, {"bs_scatter": 1.0, "scatter": 1.0}])
def test_the_product_has_a_mean_power_of_one_in_any_room(room, generator):
    truth = sample_channels(SURFACE, 600, generator=generator, **CELL, **room)
    assert truth.channel.abs().square().mean() == pytest.approx(1, abs=0.06)
    own = truth.channel / truth.hop[:, None]
    assert torch.allclose(own, own[:, :, :1].expand_as(own))
    assert torch.linalg.matrix_rank(truth.hop[0]) == (6 if "bs_scatter" in room else 2)


def test_later_users_are_drawn_under_a_given_hop(generator):
    first = sample_channels(SURFACE, 1, generator=generator, **CELL)
    later = sample_channels(SURFACE, 4, paths=2, hop=first, generator=generator)
    assert later.channel.shape == (4, 6, 12)
    assert torch.allclose(later.hop, first.hop.expand(4, -1, -1))
    own = (later.gains.mT @ waves(3, 4, later.angles)).expand(-1, 6, -1)
    assert torch.allclose(later.channel, first.hop * own)


def autograd_bound(channel_of, start, W, direct, snr_db):
    """Each user's squared error an antenna, from the pseudo-inverse of the whole information."""

    def readings(x):
        y = channel_of(x) @ W.conj()
        return torch.view_as_real(y - direct * y.mean(-1, keepdim=True)).flatten()

    J = torch.func.jacfwd(readings)(start)
    D = torch.func.jacfwd(lambda x: torch.view_as_real(channel_of(x)))(start)
    covariance = torch.linalg.pinv(2 * 10 ** (snr_db / 10) * J.T @ J, rtol=1e-11, hermitian=True)
    return ((D @ covariance) * D).flatten(1).sum(1) / D.shape[1]


@pytest.mark.parametrize("direct", ["unknown", "none"])
def test_the_bound_is_that_of_autograd_over_both_hops(direct, generator):
    truth = sample_channels(SURFACE, 1, generator=generator, **CELL)[0]
    W = irs_torch.baseline("random", SURFACE, 9)

    def channel_of(x):
        # Changes of each hop's angles and log gains, with no gauge fixed.
        hop, own = x[:12].view(2, 6).repeat_interleave(2, 0), x[12:].view(3, 2, 4).repeat(1, 2, 1)
        both = hop[:, :4] + own
        gains = truth.gains * torch.complex(both[..., :1], both[..., 1:2]).exp()
        return from_paths(truth.angles + both[..., 2:], truth.bs_angles + hop[:, 4:], gains)

    expected = autograd_bound(channel_of, torch.zeros(36).double(), W, direct != "none", 10)
    given = {**CELL, "surface": SURFACE, "bs_angles": truth.bs_angles, "direct": direct}
    given.pop("paths")
    bound = irs_torch.conditional_crb(W, truth.angles, truth.gains, snr_db=10, **given)
    assert bound.identifiable.all() and torch.allclose(bound.channel, expected, rtol=1e-5)


def test_the_bound_under_a_known_hop_is_that_of_autograd(generator):
    hop = torch.randn(6, 12, dtype=torch.complex128, generator=generator)
    truth = sample_channels(SURFACE, 1, paths=2, hop=hop, generator=generator)
    W = irs_torch.baseline("random", SURFACE, 4)

    def channel_of(x):
        x = x.view(2, 4)
        gains = truth.gains * torch.complex(x[:, :1], x[:, 1:2]).exp()
        return truth.hop * (gains.mT @ waves(3, 4, truth.angles + x[:, 2:]))

    expected = autograd_bound(channel_of, torch.zeros(8).double(), W, True, 10)
    given = {"snr_db": 10, "surface": SURFACE, "hop": hop}
    bound = irs_torch.conditional_crb(W, truth.angles, truth.gains, **given)
    assert torch.allclose(bound.channel, expected, rtol=1e-5)


@pytest.mark.slow
def test_compare_draws_a_cell_beside_a_users_estimator_and_the_bound():
    def least_squares(y, W):
        assert y.shape[1:] == (3, 6, 8)
        return y @ torch.linalg.pinv(W.conj())

    given = {"elements": "3x4", "pilots": 8, "direct": "none", "trials": 4, **CELL}
    curves = irs_torch.compare(["random"], [least_squares, "posterior"], snr_db=[15], **given)
    theirs, ours = curves.rows
    assert abs(ours["mean_nmse_db"] - ours["mean_bound_db"]) < 2
    # Least squares finds 8 of the 12 dimensions.
    assert theirs["mean_nmse_db"] == pytest.approx(10 * math.log10(4 / 12), abs=2)


def test_scores_take_a_cell_as_one_trial():
    given = {"elements": "3x4", "pilots": 13, "direct": "none", "trials": 40, "snr_db": [20]}
    (row,) = irs_torch.compare(["dft"], ["ls"], **given, **CELL).rows
    # Orthogonal pilots leave the noise over K. The oracle fits 4 gains, and not 72 entries.
    assert row["mean_nmse_db"] == pytest.approx(-20 - 10 * math.log10(13), abs=1)
    assert row["mean_nmse_db"] - row["mean_oracle_db"] == pytest.approx(12.6, abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_fit_meets_the_bound_at_high_snr(seed):
    W = irs_torch.baseline("random", 32, 12, seed=seed)
    scores = irs_torch.evaluate(W, snr_db=15, trials=20, seed=seed, **CELL)
    # The bound is on the mean square, and a median of 20 errors may fall somewhat below it.
    assert -1.5 < scores["median_nmse_db"].value - scores["channel_bound_db"].value < 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"shared": ("antennas", "users")}, "users must come first"),
        ({"shared": ("users", "antennas", "subcarriers")}, "no snapshots or subcarriers"),
        ({"bs_paths": 2, "antennas": 4, "receiver": "power"}, "complex readings"),
        ({"bs_paths": 32, "paths": 32, "antennas": 4}, "limit of 256"),
        ({"antennas": "2x0"}, "antennas"),
        ({"hop": np.ones((4, 11))}, "antennas x elements"),
        ({"hop": np.zeros((4, 12))}, "all zeros"),
        ({"hop": np.full((4, 12), np.nan)}, "hop"),
        ({"hop": np.ones((4, 12)), "antennas": "2x3"}, "use one array"),
    ],
)
def test_what_cannot_be_a_product_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        sample_channels(SURFACE, 1, **settings)
