import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import irs_torch
from irs_torch import InputError, Surface, baseline, design, estimate

W = baseline("random", 32, 8)
C = 299792458


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def link(rng, users, snapshots=1, antennas=1, subcarriers=1, paths=3, bs_range=1):
    """h (users, snapshots, antennas, subcarriers, 32), and the paths' angles, psi and delays."""
    angles, psi = rng.uniform(-1, 1, (2, users, paths))
    psi, delays = bs_range * psi, rng.uniform(0, 0.25, (users, paths))
    parts = (
        np.exp(1j * np.pi * x[..., None] * np.arange(n))
        for x, n in ((psi, antennas), (-2 * delays, subcarriers), (angles, 32))
    )
    h = np.einsum("usl,ula,ulm,uln->usamn", normal(rng, users, snapshots, paths), *parts)
    return h, angles, psi, delays


def read(rng, h, snr_db):
    y = 5 * normal(rng, *h.shape[:-1], 1) + h @ W.numpy().conj()
    return y + 10 ** (-snr_db / 20) * normal(rng, *y.shape)


def nmse_db(found, h):
    return 10 * np.log10((abs(found.channel.numpy() - h) ** 2).sum() / (abs(h) ** 2).sum())


@pytest.mark.parametrize("paths", [3, None])
def test_all_axes_together_in_any_order_give_the_paths_exactly(paths):
    rng = np.random.default_rng(0)
    h, angles, psi, delays = link(rng, 4, 2, 3, 12)
    h, shared = h.transpose(0, 3, 1, 2, 4), ("subcarriers", "snapshots", "antennas")
    y = read(rng, h, 300)
    found = estimate(y, W, paths, shared=shared)
    assert (
        nmse_db(found, h) < -90 and found.trusted.all() and np.allclose(found.fitted, y, atol=1e-3)
    )
    assert found.gains.shape == (4, 12, 2, 3, 3) and found.reflection.shape == (4, 32)
    ours, theirs = found.angles.argsort(1).numpy(), angles.argsort(1)
    for name, truth in (("angles", angles), ("bs_angles", psi), ("delays", delays)):
        x = np.take_along_axis(getattr(found, name).numpy(), ours, 1)
        assert np.allclose(x, np.take_along_axis(truth, theirs, 1), atol=1e-5)
    u = np.exp(1j * np.pi * found.angles.numpy()[..., None] * np.arange(32))
    assert np.allclose(np.einsum("u...l,uln->u...n", found.gains.numpy(), u), h, atol=1e-4)


@pytest.mark.parametrize(
    ("axis", "size", "snr_db", "target"),
    [("snapshots", 16, 0, -20), ("subcarriers", 64, -10, -27), ("antennas", 16, 5, -36)],
)
@pytest.mark.slow
def test_sharing_comes_near_an_estimator_that_is_told_the_paths(axis, size, snr_db, target):
    """With a designed W those reach -22.6 and -32.7 dB, and the CRB -38.3; this W loses 2 dB."""
    rng = np.random.default_rng(1)
    h = link(rng, 60, **{axis: size})[0].reshape(60, size, 32)
    assert nmse_db(estimate(read(rng, h, snr_db), W, 3, shared=axis), h) < target


@pytest.mark.parametrize("paths", [3, None])
def test_paths_that_reach_the_array_from_one_direction_are_still_told_apart(paths):
    rng = np.random.default_rng(2)
    h = link(rng, 20, antennas=8, bs_range=0)[0][:, 0, :, 0]
    error = abs(estimate(read(rng, h, 15), W, paths, shared="antennas").channel.numpy() - h) ** 2
    assert (error.sum((1, 2)) < 0.01 * (abs(h) ** 2).sum((1, 2))).sum() >= 18


def test_more_paths_than_one_row_could_identify_and_unused_subcarriers():
    rng = np.random.default_rng(3)
    h = link(rng, 3, subcarriers=64, paths=9)[0][:, 0, 0]
    y = read(rng, h, 30)
    y[:, :4], y[:, 32], y[:, 40:44] = np.nan, 0, np.nan
    found = estimate(y, W, 9, shared="subcarriers")
    assert nmse_db(found, h) < -35 and all(x.isfinite().all() for x in vars(found).values())
    with pytest.raises(InputError, match="at most 6"):
        estimate(y[:, 10:26], W, 7, shared="snapshots")


@pytest.mark.parametrize(("elements", "bandwidth"), [((8, 8), 2e9), ((1, 128), 3e9)])
def test_squint_matches_a_simulation_from_positions_and_delays(elements, bandwidth):
    """Half-wave spacings at 28 GHz. The first path's angles add up to more than the period."""
    rows, columns = elements
    pitch, frequency = C / 56e9, 28e9 + (np.arange(48) - 23.5) * bandwidth / 48
    down, across = np.mgrid[:rows, :columns].reshape(2, -1)
    position = pitch * np.stack([across - across.mean(), down.mean() - down], 1)
    h = 0
    for cosines, sine, delay, gain in (
        ((1.3, 0.2), 0.4, 3e-9, 1),
        ((-0.5, -0.6), -0.7, 5e-9, 0.7j),
    ):
        late = delay - (position @ cosines + pitch * (np.arange(4)[:, None] - 1.5) * sine) / C
        h = h + gain * np.exp(-2j * np.pi * frequency[:, None] * late[:, None])
    pattern = design(elements, 12, method="random")
    y, shared = h @ pattern.reflection.numpy(), ("antennas", "subcarriers")
    found = estimate(y, pattern, 2, shared=shared, frequency_ghz=28, bandwidth_mhz=bandwidth / 1e6)
    assert nmse_db(found, h) < -80 and nmse_db(estimate(y, pattern, 2, shared=shared), h) > -20
    assert found.delays_s.tolist() == pytest.approx([3e-9, 5e-9], rel=1e-4)
    assert found.bs_angles.tolist() == pytest.approx([0.4, -0.7], abs=1e-4)


def test_the_joint_bound_is_the_inverse_hessian_of_the_log_likelihood(generator):
    """Two paths, two snapshots, three antennas and ten subcarriers with squint, at 3 dB."""
    V, noise = baseline("random", 6, 5).conj(), 10**-0.3
    m, a, n = (torch.arange(k).double() - (k - 1) / 2 for k in (10, 3, 6))
    ratio = (1 + m / 10 * 0.1)[:, None, None]

    def channel(x):
        (angles, psi, delays), gains = x[:6].view(3, 2, 1, 1, 1), x[6:14].view(2, 2, 2)
        phase = ratio * (angles * n + psi * a[:, None]) - 2 * delays * m[:, None, None]
        return torch.einsum(
            "ls,lman->sman", torch.view_as_complex(gains), torch.exp(1j * torch.pi * phase)
        )

    def field(x):
        return channel(x) @ V + torch.view_as_complex(x[14:].view(2, 10, 3, 1, 2))

    x = torch.cat(
        [torch.tensor([0.3, -0.1, 0.5, 0.6, 0.1, 0.13]), torch.randn(128, generator=generator)]
    ).double()
    y = field(x)
    F = torch.func.hessian(lambda x: torch.view_as_real(y - field(x)).square().sum() / noise)(x)
    covariance = torch.linalg.inv(F)
    J = torch.func.jacfwd(lambda x: torch.view_as_real(channel(x)).flatten())(x)
    bound = irs_torch.conditional_crb(
        V.conj(),
        x[:2],
        torch.view_as_complex(x[6:14].view(2, 2, 2)),
        snr_db=3,
        bs_angles=x[2:4],
        delays=x[4:6],
        snapshots=2,
        antennas=3,
        subcarriers=10,
        frequency_ghz=10,
        bandwidth_mhz=1000,
    )
    errors = covariance.diagonal()
    assert torch.allclose(
        torch.cat([bound.angles, bound.bs_angles, bound.delays]), errors[:6], rtol=1e-5
    )
    assert torch.allclose(bound.gains, errors[6:14].view(2, 4).sum(1) / 2, rtol=1e-5)
    assert bound.direct.item() == pytest.approx(errors[14:].sum().item() / 60, rel=1e-5)
    assert bound.channel.item() == pytest.approx((J @ covariance * J).sum().item() / 60, rel=1e-5)


def test_one_reflection_and_the_combiner_collect_the_whole_array():
    """One path: the best is every element and every antenna in phase, 32^2 x 4 times its power."""
    h = link(np.random.default_rng(4), 1, antennas=4, subcarriers=8, paths=1)[0][0, 0]
    found = estimate(h @ W.numpy().conj(), W, shared=("antennas", "subcarriers"))
    combined = (found.combiner.numpy() * (h @ found.reflection.numpy())).sum(0)
    assert np.allclose(abs(combined) ** 2, 32**2 * 4 * abs(h[0, 0, 0]) ** 2, rtol=1e-4)


def test_a_design_for_a_link_needs_fewer_pilots_and_meets_its_bound():
    scores = irs_torch.evaluate(design(32, 4, subcarriers=32, max_steps=40), trials=60)
    assert scores["median_nmse_db"].value < -28 and scores["beamforming_share"].value > 0.9
    assert abs(scores["median_nmse_db"].value - scores["channel_bound_db"].value) < 1.5


@pytest.mark.parametrize("case", [{"snapshots": 6}, {"antennas": 4, "subcarriers": 8}])
def test_the_channel_objective_tends_to_the_joint_bound(case, generator):
    pattern = design(16, 12, method="random", **case)
    drawn = irs_torch.sample_channels(pattern, 1500, paths=2, generator=generator)
    link_angles = {"bs_angles": drawn.bs_angles, "delays": drawn.delays}
    bound = irs_torch.conditional_crb(
        pattern, drawn.angles, drawn.gains.sgn(), snr_db=40, **link_angles
    )
    # The loss leaves out the marks' own error: a half for each, beside 1.5 for a gain and an angle.
    share = 1 if "snapshots" in case else 1.5 / 2.5
    loss = irs_torch.design_loss(16, 12, paths=2, snr_db=40, **case)(pattern.W)
    assert loss.item() == pytest.approx(
        share * bound.channel[bound.identifiable].mean().item() / 32, rel=0.15
    )


def test_power_readings_share_their_paths_as_snapshots():
    rng = np.random.default_rng(5)
    h, angles, *_ = link(rng, 10, snapshots=8, paths=1)
    y, case = abs(read(rng, h[:, :, 0, 0], 0)), {"receiver": "power", "units": "amplitude"}
    shared, alone = estimate(y, W, 1, shared="snapshots", **case), estimate(y, W, 1, **case)
    assert (abs(shared.angles.numpy() - angles) < 0.01).sum() >= 9 and shared.trusted.sum() >= 9
    assert (abs(alone.angles.numpy()[..., 0] - angles) < 0.01).mean() < 0.75


@pytest.mark.parametrize(
    "case", [{"snapshots": 8}, {"antennas": 2, "subcarriers": 16, "bandwidth_mhz": 100}]
)
def test_a_learned_prior_gains_from_a_sites_rows(street, case):
    site = street.subset(torch.arange(40))
    pattern = design("4x8", 6, method="random", site=site.split()[0], snr_db=-10)
    alone, shared, each = (
        irs_torch.evaluate(pattern, site=site, trials=40, **x)["mean_nmse_db"].value
        for x in ({}, case, case | {"estimator": "mixture"})
    )
    assert shared < min(alone, each) - 1


def test_a_sites_rows_turn_with_its_delays():
    """Two user paths 20 ns apart cancel every 50 MHz."""
    one = torch.ones(3, dtype=torch.float64)
    delays = torch.tensor([5e-9, 1e-7, 1.2e-7], dtype=torch.float64)
    site = irs_torch.Site.from_paths(
        ("a",), torch.tensor([-1, 0, 0]), one + 0j, 30 * one, 0 * one, delays
    )
    h = irs_torch.sample_channels(
        Surface(1, 4), 1, site=site, subcarriers=5, bandwidth_mhz=62.5
    ).channel
    assert (h[0, :, 0].abs() ** 2).tolist() == pytest.approx([0, 1, 2, 1, 0], abs=1e-9)


def test_files_of_several_axes_are_read_or_asked_about(run, refused):
    rng = np.random.default_rng(6)
    h = link(rng, 2, antennas=3, subcarriers=10, paths=2)[0][:, 0]
    y = read(rng, h, 60)
    irs_torch.save(W, "p.pt")
    np.save("y.npy", y)
    scipy.io.savemat("y.mat", {"y": y.T})
    assert "--axes" in refused("estimate p.pt y.npy")
    assert "--axes users antennas" in refused("estimate p.pt y.mat --shared antennas subcarriers")
    assert "each of its 4 axes" in refused("estimate p.pt y.mat --axes pilots subcarriers users")
    assert "delay ns" in run("estimate p.pt y.npy --shared antennas subcarriers --bandwidth-mhz 20")
    assert np.allclose(np.load("y_estimate.npz")["channel"], h, atol=0.01)
    run("estimate p.pt y.mat --axes pilots subcarriers antennas users --out h.npz")
    assert np.allclose(np.load("h.npz")["channel"], h.transpose(0, 2, 1, 3), atol=0.01)
    np.savetxt("one.csv", y[0, 0], delimiter=",")
    assert "1 measurement(s)" in run("estimate p.pt one.csv --shared subcarriers --out one.mat")


@pytest.mark.slow
def test_design_evaluate_and_sweeps_know_the_axes(run):
    small = "--elements 8 --pilots 4 --paths 1 --max-steps 3 --trials 4"
    assert "4 antennas" in run(f"design {small} --antennas 4 --out o")
    assert "16 snapshots" in run("evaluate o/lbfgs.pt --shared snapshots --trials 2")
    Path("c.yaml").write_text(
        "elements: 8\npaths: 1\nmethod: random\ntrials: 20\nsubcarriers: [2, 32]"
    )
    run("sweep c.yaml --out s")
    with open("s/results.csv") as file:
        few, many = (float(row["mean_nmse_db"]) for row in csv.DictReader(file))
    assert many < few - 6
