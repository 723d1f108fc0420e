"""The curves that a paper's figure shows: the path fit, least squares, and the bounds."""

import math
import warnings

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputWarning, Surface, baseline, compare, conditional_crb, evaluate


@pytest.mark.parametrize(
    ("estimator", "seed"),
    [
        (None, 0),
        *(pytest.param(None, seed, marks=pytest.mark.slow) for seed in (1, 2)),
        *(pytest.param("posterior", seed, marks=pytest.mark.slow) for seed in range(3)),
    ],
)
def test_no_failed_search_holds_up_the_mean_at_40_db(pgm, estimator, seed):
    """One failure in these trials would lift the mean to about -30 dB."""
    scores = evaluate(pgm, snr_db=40, trials=2000, seed=seed, estimator=estimator)
    assert scores["mean_nmse_db"].value < scores["mean_bound_db"].value + 1 < -46


def test_a_weak_path_between_grid_points_of_strong_ones_is_found(pgm):
    angles, gains = [0.159, -0.558, -0.243], torch.tensor([1.55, 0.5j, -0.08]).cdouble()
    h = gains @ pgm.surface.steering_vector(angles)
    found = irs_torch.estimate(irs_torch.observe(pgm, h, snr_db=None), pgm, 3, 60, estimator="ml")
    assert found.angles.tolist() == pytest.approx(angles, abs=1e-4)


@pytest.mark.parametrize(("elements", "pilots"), [(32, 33), ("2x4", 20)])
def test_least_squares_on_the_dft_meets_its_closed_form(elements, pilots):
    """W W^H = K I and W 1 = 0, so each element's error is noise / K, against a power of L."""
    W = baseline("dft", elements, pilots)
    assert np.allclose(W, np.fft.fft(np.eye(pilots))[1 : len(W) + 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        curves = compare("dft", "ls", elements=elements, pilots=pilots, snr_db=[0, 60], trials=1000)
    for row in curves.rows:
        expected = -row["snr_db"] - 10 * math.log10(3 * pilots)
        assert row["mean_nmse_db"] == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("name", ["dft-first", "dft-spaced", "dft-shifted", "on-off", "sweep"])
def test_a_pattern_that_hides_the_direct_path_is_warned_of(name):
    W, y = baseline(name, 16, 20), torch.ones(20) * 1j
    for call in (
        lambda: evaluate(W, estimator="ls", trials=4),
        lambda: irs_torch.estimate(y, W, estimator="omp"),
        lambda: compare([W], "ls", trials=4),
    ):
        with pytest.warns(InputWarning, match="cannot separate the direct path.* -12 dB"):
            call()
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        blocked = evaluate(W, estimator="ls", direct="none", snr_db=60, trials=20)
        evaluate(baseline("random", 16, 17), estimator="ls", trials=4)
        evaluate(baseline(name, 16, 16), estimator="omp", trials=4)
    assert blocked["mean_nmse_db"].value < -55


def test_a_square_pattern_is_warned_of_under_least_squares_and_stops_there():
    with pytest.warns(InputWarning, match="-12 dB"):
        scores = evaluate(baseline("dft", 16, 16), estimator="ls", snr_db=60)
    assert scores["mean_nmse_db"].value == pytest.approx(-12, abs=1)


def test_a_table_with_more_pilots_than_elements_has_the_dft_and_one_note(run):
    printed = run("design --elements 6 --pilots 8 --paths 1 --method pgm --trials 4")
    assert "\ndft  " in printed and printed.count("cannot separate the direct path") == 1


def test_the_bound_of_merging_paths_is_that_of_their_limit(pgm):
    """Two merged paths span u, u' and u'' with complex weights: a linear model, whose bound is
    tr((A^H A)^-1 U^H U) / SNR.
    """
    m = torch.arange(32).double()[:, None] - 15.5
    U = torch.exp(0.3j * math.pi * m) * m ** torch.arange(3)
    A = pgm.W.mH @ U
    A = A - A.mean(0)
    limit = float(torch.linalg.solve(A.mH @ A, U.mH @ U).trace().real) / 10
    for gap in (1e-5, 1e-7, 1e-12):
        bound = conditional_crb(pgm, [0.3, 0.3 + gap], [1, 1j], snr_db=10)
        assert bound.identifiable and float(bound.channel) == pytest.approx(limit, rel=1e-3)
        assert bound.angles.isfinite().all() and bound.angles.min() > 1


@pytest.mark.parametrize(
    "settings", [{"snapshots": 3}, {"receiver": "power", "direct_gain": 5}], ids=str
)
def test_the_other_bounds_have_a_limit_too(settings):
    W, gains = baseline("random", 32, 16), torch.tensor([[1, 2, 1j], [1j, -1, 1]])
    gains = gains if "snapshots" in settings else gains[:, 0]
    near, nearer = (conditional_crb(W, [0.3, 0.3 + x], gains, **settings) for x in (1e-5, 1e-10))
    assert abs(nearer.channel / near.channel - 1) < 5e-3


@pytest.mark.parametrize("angle_range", [None, (0, 0.25)])
def test_no_bound_in_20000_draws_is_infinite(pgm, generator, angle_range):
    truth = irs_torch.sample_channels(32, 20000, angle_range=angle_range, generator=generator)
    bound = conditional_crb(pgm, truth.angles, truth.gains)
    assert all(x.isfinite().all() for x in (bound.channel, bound.angles, bound.gains))


@pytest.mark.parametrize("score", ["mean_nmse_db", "median_nmse_db"])
@pytest.mark.parametrize(
    "settings", [{}, {"elements": "4x4"}, {"antennas": 3, "trials": 300}], ids=str
)
def test_ml_lies_on_the_drawn_bound(score, settings):
    from matplotlib.figure import Figure

    curves = compare("random", "ml", paths=1, snr_db=[30, 40], **settings)
    lines = {x.get_label(): x.get_ydata() for x in curves.plot(score, Figure().subplots()).lines}
    assert abs(lines["random, ml"] - lines["CRB"]).max() < 0.5
    assert (lines["LS told the angles"] < lines["CRB"]).all()


@pytest.mark.parametrize("snapshots", [None, 2])
def test_least_squares_told_the_angles_is_numpys_on_the_same_readings(snapshots):
    curves = compare("random", "omp", elements="3x4", paths=2, snapshots=snapshots, trials=40)
    W, truth, y = curves.replay(0)
    errors = []
    for angles, h, readings in zip(truth.angles, truth.channel, y, strict=True):
        U = Surface(3, 4).steering_vector(angles).numpy().T
        A = np.column_stack([np.ones(8), W.numpy().conj().T @ U])
        gains = np.linalg.lstsq(A, readings.numpy().T, rcond=None)[0]
        errors.append(np.linalg.norm((U @ gains[1:]).T - h.numpy()) ** 2)
    expected = 10 * math.log10(sum(errors) / float(truth.channel.norm() ** 2))
    assert curves.rows[0]["mean_oracle_db"] == pytest.approx(expected, abs=1e-6)
