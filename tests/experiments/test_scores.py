import math

import pytest
import torch

import irs_torch
from irs_torch import scores as intervals
from irs_torch.experiments.scores.simulate import _angle_error


@pytest.mark.parametrize(
    ("summary", "truth"),
    [
        (intervals.median, math.log(2)),
        (intervals.mean, 1),
        (lambda x, n: intervals.mean(x * x, n, x), 2),
        (lambda x, n: intervals.share(x > 3, n), math.exp(-3)),
    ],
    ids=["median", "mean", "ratio", "share"],
)
def test_intervals_cover_an_exponentials_known_values(summary, truth, generator):
    samples = torch.empty(500, 400, dtype=torch.float64).exponential_(generator=generator)
    found = [summary(x, len(x)) for x in samples]
    assert 0.9 < sum(s.low <= truth <= s.high for s in found) / 500 < 0.985


def test_angle_error_wraps_and_pairs():
    truth, found = torch.tensor([[[0.99], [0.2]]]), torch.tensor([[[0.2], [-0.99]]])
    assert _angle_error(truth, found).item() == pytest.approx(0.02 / math.sqrt(2), rel=1e-4)


def test_scores_follow_the_bound_and_the_ideal_rate_at_high_snr(pgm):
    scores = irs_torch.evaluate(pgm, paths=1, snr_db=40, trials=1500)
    # Three real unknowns: the median of chi-square(3) / 3 lies 1 dB under its mean, the bound.
    assert -1.5 < scores["median_nmse_db"].value - scores["channel_bound_db"].value < -0.2
    assert scores["beamforming_share"].value == pytest.approx(1, abs=1e-3)
    # log2(SNR N^2 |alpha|^2) with E log2 |alpha|^2 = -0.83, and a little from the direct path.
    assert 0 < scores["rate_bits"].value - (math.log2(1e4 * 32**2) - 0.83) < 0.4


def test_same_seed_same_draws(pgm):
    first, again, other = (irs_torch.evaluate(pgm, trials=30, seed=s) for s in (1, 1, 2))
    assert first == again != other
