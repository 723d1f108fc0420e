from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import hadamard

import irs_torch
from irs_torch import estimate

POWER = {"receiver": "power", "units": "db"}


@pytest.fixture(scope="module")
def bench(lab):
    """A pattern, its field at 24 users, and the mean loss of an estimate for them."""
    told, rng = lab.Bench().settings() | POWER, np.random.default_rng(5)
    pattern = irs_torch.design(pilots=32, method="random", **told)
    h, direct = lab.Bench().channels(rng, 24)
    field = lab.noisy(rng, direct[:, None] + h @ pattern.reflection.numpy(), 0)
    return pattern, field, lambda found: lab.loss_db(found.reflection.numpy(), h, direct).mean()


def test_a_burst_is_set_aside_and_listed(lab, bench):
    pattern, field, loss = bench
    is_burst = abs(field) == np.sort(abs(field))[:, [20]]
    found = estimate(lab.dbm(field) + 15 * is_burst, pattern)
    assert loss(found) < 1
    assert found.outliers[is_burst].double().mean() > 0.9 and found.outliers[~is_burst].sum() < 5


@pytest.mark.slow
def test_a_burst_in_complex_readings_is_set_aside(bench):
    pattern, field, _ = bench
    found = estimate(field[:6] + 300 * np.eye(32)[9], pattern, receiver="coherent")
    assert found.outliers[:, 9].all() and found.outliers.sum() == 6 and found.loss_db.max() < 1


@pytest.mark.slow
def test_a_noise_power_under_the_readings_costs_little(lab, bench):
    pattern, field, loss = bench
    assert loss(estimate(lab.dbm(np.sqrt(abs(field) ** 2 + 300)), pattern)) < 0.5


def test_slow_drift_costs_little(lab, bench):
    pattern, field, loss = bench
    assert loss(estimate(lab.dbm(field) + np.linspace(0, 3, 32), pattern)) < 0.5


def test_repeats_are_averaged_and_outvote_a_bad_one(lab, bench):
    pattern, field, loss = bench
    y = lab.dbm(lab.noisy(np.random.default_rng(0), np.tile(field, 3), 0))
    y[:, 40] += 40
    thrice = irs_torch.Pattern(**vars(pattern) | {"W": pattern.W.repeat(1, 3)})
    found = estimate(y, thrice)
    assert loss(found) < 0.4 and found.outliers[:, 40].all() and found.fitted.shape == y.shape


@pytest.mark.slow
def test_repeats_do_not_make_nonsense_trusted(lab):
    rng = np.random.default_rng(6)
    W = np.sign(rng.standard_normal((256, 24))).repeat(3, 1)
    y = lab.dbm(lab.noisy(rng, lab.noisy(rng, np.full((25, 24), 30), -24).repeat(3, 1), 0))
    assert estimate(y, W, **lab.Bench().settings() | POWER).trusted.sum() <= 1


def test_drift_does_not_make_a_log_of_flips_trusted():
    rng = np.random.default_rng(7)
    is_flipped = np.eye(64, 65, 1) + np.triu(np.ones((64, 65)), 2) * (rng.random((64, 1)) < 0.5)
    y = -50 + np.linspace(0, 0.5, 65) + 0.05 * rng.standard_normal((25, 65))
    assert estimate(y, 1 - 2 * is_flipped, surface="8x8", bits=1, **POWER).trusted.sum() <= 1


@pytest.mark.slow
def test_the_climb_of_a_greedy_log_is_not_taken_for_drift(lab):
    """A strong direct path, a tilted wave with errors in each element, and no drift at all."""
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        h = np.exp(0.2j * np.tile(np.arange(16), 16)) * lab.noisy(rng, np.ones(256), 7)
        signs, played, y = np.sign(rng.standard_normal(256)), [], []
        for flip in 1 - 2 * np.eye(257, 256, -1):
            played.append(signs * flip)
            y.append(abs(lab.noisy(rng, np.asarray(180 + played[-1] @ h), 5)))
            signs = played[-1] if y[-1] == max(y) else signs
        W, y, is_known = np.transpose(played), np.array(y), rng.random(257) > 0.2
        found = estimate(
            y[is_known], W[:, is_known], preset="opensourceris", receiver="power", units="amplitude"
        )
        errors.append(
            np.mean((found.predict(W[:, ~is_known]).numpy() - y[~is_known]) ** 2) / y.var()
        )
    assert 10 * np.log10(max(errors)) < -30


@pytest.mark.slow
def test_the_command_prints_the_loss_the_outliers_and_what_is_unseen(lab, bench, run):
    pattern, field, _ = bench
    irs_torch.save(pattern, "pattern.pt")
    np.save("y.npy", lab.dbm(field[0]) + 30 * np.eye(32)[11])
    printed = run("estimate pattern.pt y.npy --out found.npz")
    assert "expected loss dB" in printed and "at pilot(s) 11," in printed
    assert np.load("found.npz")["outliers"].nonzero()[-1].tolist() == [11]
    assert next(Path().glob("found*.png")).read_bytes().startswith(b"\x89PNG")

    columns = irs_torch.Pattern(**vars(pattern) | {"W": pattern.W[:16].repeat(16, 1)})
    irs_torch.save(columns, "columns.pt")
    h = lab.Bench().channels(np.random.default_rng(0), 1)[0]
    np.save("z.npy", lab.dbm(20 + h @ columns.reflection.numpy()))
    assert "elevation is unseen" in run("estimate columns.pt z.npy --out columns.npz")


def continuous_loss_db(found, h, direct):
    """Against the closed form: every element in phase with the direct path."""
    reached = (direct + (h * found.reflection).sum(1)).abs()
    return 20 * ((direct.abs() + h.abs().sum(1)) / reached).log10()


def test_the_peak_of_a_beam_sweep_is_no_outlier():
    # Users close to the beams' centres light one reading each, and leave the others flat.
    generator = torch.Generator().manual_seed(0)
    pattern = irs_torch.design(32, 32, method="sweep", receiver="power")
    tilts = 0.2 * torch.rand(32, 1, generator=generator, dtype=torch.float64)
    h, direct = pattern.W.T * torch.exp(1j * tilts * torch.arange(32) / 32), torch.full((32,), 3.0)
    noise = 0.3 * torch.randn(32, 32, dtype=h.dtype, generator=generator)
    found = estimate(direct[:, None] + h @ pattern.reflection + noise, pattern)
    assert found.outliers.sum() <= 3 and continuous_loss_db(found, h, direct).mean() < 1.5


def test_a_mirror_image_is_served_and_counted_where_it_needs_another_setting():
    generator = torch.Generator().manual_seed(0)
    W = torch.randn(32, 32, generator=generator).sign().double()
    truth = irs_torch.sample_channels(32, 120, paths=1, generator=generator)
    found = estimate(
        irs_torch.observe(W, truth, snr_db=20, generator=generator), W, receiver="power"
    )
    lost = continuous_loss_db(found, truth.channel, truth.direct).mean()
    # Signs serve both images, and lose 20 log10(pi / 2) = 3.9 dB. A guess loses about 10.
    assert lost < 5 and abs(found.loss_db.mean() - lost) < 1.5


@pytest.mark.slow
def test_a_path_that_leaks_into_few_hadamard_rows_is_not_promised():
    # Only one of these rows is constant down the columns, so only it hears a path at elevation 0.
    generator, rows = torch.Generator().manual_seed(0), [5, *range(19, 256, 7)]
    pattern = irs_torch.design(pilots=len(rows), method="random", preset="opensourceris")
    pattern = replace(pattern, W=torch.tensor(hadamard(256)[:, rows] + 0j))
    angles = torch.rand(20, 1, generator=generator, dtype=torch.float64) * 2 - 1
    h = torch.exp(1j * torch.pi * angles * torch.arange(16)).repeat(1, 16)
    noise = torch.randn(20, len(rows), dtype=h.dtype, generator=generator)
    found = estimate(30 + h @ pattern.reflection + noise, pattern)
    assert not found.trusted.any() and found.loss_db.median() > 1.5
