"""The default estimator on whole set-ups, against linear estimators written in NumPy.

The channels and those estimators are in benchmarks/parts/textbook.py.
"""

import importlib

import numpy as np
import pytest

import irs_torch
from irs_torch import compare, estimate

SURFACES = [(1, 32), (1, 12), (1, 50), (4, 4), (4, 6), (3, 8)]


@pytest.fixture(scope="module")
def book(root):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(root / "benchmarks")
        return importlib.import_module("parts.textbook")


def error_db(found, h):
    return 10 * np.log10(np.sum(abs(np.asarray(found) - h) ** 2) / np.sum(abs(h) ** 2))


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.parametrize("seed", range(30))
def test_a_drawn_set_up_is_no_worse_than_linear_and_knows_its_error(book, seed):
    rng = np.random.default_rng(seed)
    channel, pilots = rng.choice(list(book.CHANNELS)), rng.choice(book.PILOTS)
    antennas = int(rng.choice([1, 1, 3]))
    case = book.Case(channel, pilots, rng.uniform(0, 35), SURFACES[rng.integers(6)], antennas)
    errors = case.errors(seed, 24 // antennas)
    assert errors.ours < errors.lmmse + 1 and abs(errors.bias) < 3
    if pilots != "short random":
        untold = case.errors(seed, 24 // antennas, is_told=False)
        assert untold.ours < untold.least_squares + 2


@pytest.mark.slow
@pytest.mark.parametrize(("surface", "antennas"), [((1, 32), 1), ((4, 8), 1), ((1, 16), 4)])
def test_the_textbook_grid(book, surface, antennas):
    cases = list(book.grid(surface, antennas))
    rows = [case.errors(seed) for seed, case in enumerate(cases, 1000)]
    assert max(x.ours - x.lmmse for x in rows) < 1
    # An array's clean paths have so little error that scatter below the noise would dominate it.
    assert max(abs(x.bias) for x in rows) < (3 if antennas == 1 else 4)
    # On a plane, each path has a second angle that the told estimator gets for free.
    assert np.mean([x.ours - x.told for x in rows]) < (1 if surface[0] == 1 else 1.1)
    for seed, case in enumerate(x for x in cases if x.pilots != "short random"):
        untold = case.errors(seed, is_told=False)
        assert untold.ours < untold.least_squares + 2, case


@pytest.mark.parametrize(("pilots", "snr_db"), [(17, None), (18, None), (17, 30)])
@pytest.mark.parametrize("bs_scatter", [0.03, 1])
def test_a_rician_hop_to_an_array_is_not_taken_for_noise(pilots, snr_db, bs_scatter, generator):
    """Expected: least squares, whose error under a DFT is the noise over the pilots."""
    W, hops = irs_torch.baseline("dft", 16, pilots), {"bs_paths": 1, "bs_scatter": bs_scatter}
    truth = irs_torch.sample_channels(
        irs_torch.Surface(1, 16), 3, paths=1, scatter=1, antennas=8, generator=generator, **hops
    )
    y = irs_torch.observe(W, truth, snr_db=30, generator=generator)
    found = estimate(y, W, shared="antennas", snr_db=snr_db)
    error = 10 * (found.channel - truth.channel).abs().square().mean((1, 2)).log10()
    assert error.max() < -30 - 10 * np.log10(pilots) + 2
    if snr_db:
        assert abs(found.error_db - error).median() < 3


@pytest.mark.slow
def test_stated_clean_paths_are_not_passed_over_for_scatter():
    """In one of these trials, wrong paths and scatter explain the readings as well as the truth."""
    rows = compare("pgm", ["posterior", "ml"], snr_db=[20], trials=2000, seed=1).rows
    assert rows[0]["mean_nmse_db"] < rows[1]["mean_nmse_db"] + 0.5


@pytest.mark.parametrize(("scatter", "snr_db"), [(1, 30), (1, None), (0, 30), (0, None)])
@pytest.mark.parametrize("antennas", [1, 4])
def test_a_path_at_broadside_under_on_off_pilots_is_neither_noise_nor_an_outlier(
    book, antennas, scatter, snr_db
):
    """Only the pilot with all elements off tells it from the direct path."""
    rng, case = np.random.default_rng(0), book.Case("Rice 0 dB", "on-off", 30, antennas=antennas)
    W, h = book.pattern("on-off", 32, rng), 1 + scatter * normal(rng, 10, antennas, 32)
    found = case.estimate(h @ W + 10**-1.5 * normal(rng, 10, antennas, 33), W, snr_db=snr_db)
    # Least squares subtracts the first reading from each, which doubles the noise.
    assert 10 * np.log10(np.mean(abs(found.channel.view(h.shape).numpy() - h) ** 2)) < -27 + 1.5


def test_one_large_reading_under_a_dft_is_a_path_and_no_outlier(book):
    rng = np.random.default_rng(0)
    W = book.pattern("dft", 32, rng)
    h = W[:, [5]].T + 0.1 * normal(rng, 20, 32)
    found = estimate(1 + h @ W.conj() + 0.01 * normal(rng, 20, 33), W, snr_db=40)
    # Orthogonal pilots leave the noise over K.
    assert not found.outliers.any() and error_db(found.channel, h) < -40 - 10 * np.log10(33) + 1


@pytest.mark.parametrize("estimator", ["posterior", "ml", "omp", "ls", "lmmse"])
@pytest.mark.parametrize("shared", [None, "antennas"])
def test_a_lost_pilot_is_one_that_was_never_sent(book, estimator, shared):
    case = book.Case("three paths", "random", 20, (1, 16), 3 if shared else 1)
    W, y, _, _ = case.drawn(0, 3)
    is_read, told = np.arange(24) % 7 != 3, {"estimator": estimator, "snr_db": 20}
    y[1][:, ~is_read] = np.nan
    found, without = (
        case.estimate(y, W, **told),
        case.estimate(y[1:2, :, is_read], W[:, is_read], **told),
    )
    assert np.allclose(found.channel[1], without.channel[0], atol=1e-3)
    assert found.fitted.isfinite().all() and found.fitted.shape[-1] == 24


@pytest.mark.parametrize("channel", ["three paths", "Rice 10 dB"])
def test_single_lost_entries_of_shared_rows_cost_only_their_share(book, channel):
    case = book.Case(channel, "long dft", 30, (1, 16), 6)
    W, y, h, _ = case.drawn(1, 2)
    lossy = np.where(np.random.default_rng(0).random(y.shape) < 0.05, 9.91e37, y)
    errors = [error_db(case.estimate(x, W).channel, h) for x in (y, lossy)]
    assert errors[1] < errors[0] + 1.5


@pytest.mark.parametrize("antennas", [1, 4])
def test_a_pilot_of_zeros_is_an_outlier(book, antennas):
    case = book.Case("three paths", "random", 25, (1, 16), antennas)
    W, y, h, _ = case.drawn(2, 6)
    spoilt = (y + 3) * (np.arange(24) != 7)
    found, clean = case.estimate(spoilt, W), case.estimate(y, W)
    assert found.outliers[..., 7].all() and found.outliers.sum() == 6 * antennas
    assert error_db(found.channel.view(h.shape), h) < error_db(clean.channel.view(h.shape), h) + 1


def test_scatter_at_few_delays_is_no_outlier_and_its_error_is_expected(generator):
    pattern = irs_torch.design("4x8", 16, method="random", subcarriers=8)
    truth = irs_torch.sample_channels(pattern, 6, paths=2, scatter=0.1, generator=generator)
    found = estimate(irs_torch.observe(pattern, truth, snr_db=10, generator=generator), pattern)
    errors = np.array(list(map(error_db, found.channel, truth.channel.numpy())))
    assert not found.outliers.any() and np.median(errors) < -8
    assert abs(found.error_db.numpy() - errors).max() < 4


def test_a_noise_that_no_pilot_shows_bounds_the_error_and_asks_for_the_snr(book):
    W, y, h, _ = (case := book.Case("scatter alone", "dft", 30)).drawn(0, 5)
    with pytest.warns(irs_torch.InputWarning, match="upper bound; give snr_db"):
        assert error_db(case.estimate(y, W).channel, h[:, 0]) < -44
    # Here what the paths leave really is noise.
    assert abs(book.Case("three paths", "dft", 0).errors(0, is_told=False).bias) < 2


def test_scatter_at_few_delays_is_not_taken_for_noise_under_a_dft(generator):
    W, case = irs_torch.baseline("dft", "3x6", 19), {"subcarriers": 16, "scatter": 0.5}
    truth = irs_torch.sample_channels("3x6", 3, generator=generator, **case)
    y = irs_torch.observe(W, truth, snr_db=30, generator=generator)
    found = estimate(y, W, elements="3x6", shared="subcarriers")
    assert 10 * (found.channel - truth.channel).abs().square().mean().log10() < -30 - 12.8 + 1


def test_a_drifting_phase_is_taken_out(book):
    case = book.Case("three paths", "random", 25)
    W, y, h, _ = case.drawn(3, 6)
    found = case.estimate((y + 20) * np.exp(0.1j * np.linspace(-1, 1, 48)), W)
    assert error_db(found.channel, h[:, 0]) < error_db(case.estimate(y, W).channel, h[:, 0]) + 5


@pytest.mark.parametrize("y", [np.zeros(8), np.full(8, 2 + 1j)])
def test_an_empty_fit_expects_to_lose_and_is_not_trusted(pgm, y):
    found = estimate(y + 0j, pgm)
    assert found.loss_db > 6 and found.error_db == 0 and not found.trusted


def test_a_fit_that_expects_to_be_poor_is_not_trusted(book):
    """A quarter of the dimensions of white scatter leave an NMSE of -1.2 dB."""
    rng = np.random.default_rng(0)
    W = np.exp(2j * np.pi * rng.random((64, 16)))
    found = estimate(normal(rng, 10, 64) @ W.conj(), W, snr_db=30)
    assert abs(found.error_db.median() + 1.2) < 0.7 and not found.trusted.any()


def test_lmmse_knows_the_scatter_that_is_simulated():
    """Under orthogonal pilots at this SNR, the LMMSE of a covariance of full rank is LS."""
    case = {"pilots": 33, "paths": 1, "rician_db": 5, "angles": (-0.25, 0.25), "snr_db": [20]}
    ls, lmmse = compare("dft", ["ls", "lmmse"], trials=50, **case).rows
    assert lmmse["mean_nmse_db"] == pytest.approx(ls["mean_nmse_db"], abs=0.2)


def test_the_priors_covariance_is_that_of_its_draws(generator):
    case = {"elements": "2x3", "spacing": 0.2, "paths": 2, "scatter": 0.6, "bs_scatter": 0.3}
    pattern = irs_torch.design(pilots=4, method="random", angles=(0.1, 0.5), **case)
    h = irs_torch.sample_channels(pattern, 20_000, generator=generator, **case).channel.numpy()
    C, V = h.T @ h.conj() / len(h), (pattern.W - pattern.W.mean(1, keepdim=True)).numpy()
    y = h[:200] @ V.conj() + normal(np.random.default_rng(0), 200, 4)
    expected = (C @ V @ np.linalg.solve(V.conj().T @ C @ V + np.eye(4), y.T)).T
    assert (
        error_db(estimate(y, pattern, snr_db=0, estimator="lmmse", **case).channel, expected) < -30
    )


def test_lmmse_is_not_shrunk_away_by_an_snr_that_is_far_too_low(book):
    W, y, h, _ = (case := book.Case("three paths", "dft", 20)).drawn(0, 20)
    with pytest.warns(irs_torch.InputWarning, match="snr_db=-20.*used instead"):
        assert error_db(case.estimate(y, W, snr_db=-20, estimator="lmmse").channel, h[:, 0]) < -34


def test_omp_has_one_support_for_all_rows(book):
    """Expected: simultaneous OMP on the same grid, in NumPy."""
    W, y, _, _ = (case := book.Case("three paths", "short random", 0, antennas=8)).drawn(0, 1)
    waves = np.exp(1j * np.pi * np.outer(np.arange(32), (np.arange(128) + 0.5) / 64 - 1))
    atoms, z = (
        (W - W.mean(1, keepdims=True)).conj().T @ waves,
        (y[0] - y[0].mean(1, keepdims=True)).T,
    )
    support, residual = [], z
    for _ in range(3):
        support.append(
            np.argmax(np.sum(abs(atoms.conj().T @ residual) ** 2, 1) / np.sum(abs(atoms) ** 2, 0))
        )
        gains = np.linalg.lstsq(atoms[:, support], z)[0]
        residual = z - atoms[:, support] @ gains
    found = case.estimate(y, W, paths=3, estimator="omp")
    assert np.allclose(found.channel[0], (waves[:, support] @ gains).T, atol=1e-6)
