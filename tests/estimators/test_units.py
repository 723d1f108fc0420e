"""Noise levels and angles given in the wrong units."""

import math
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning, estimate


def measured(pattern, generator, count, snr_db=20, paths=3):
    truth = irs_torch.sample_channels(pattern, count, paths=paths, generator=generator)
    return truth, irs_torch.observe(pattern, truth, snr_db=snr_db, generator=generator)


def median_nmse_db(channel, truth):
    return 20 * ((channel - truth.channel).norm(dim=1) / truth.channel.norm(dim=1)).median().log10()


@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1e3])
@pytest.mark.parametrize("estimator", ["posterior", "ml"])
def test_a_noise_level_that_y_contradicts_is_estimated_instead(
    pgm, generator, scale, count, estimator
):
    truth, y = measured(pgm, generator, count)
    # More noise than was stated is no contradiction where it may be scatter.
    may_be_scatter = estimator == "posterior" and scale > 1
    with nullcontext() if may_be_scatter else pytest.warns(InputWarning, match="estimated instead"):
        found = estimate(scale * y, pgm, 3, 20, estimator=estimator)
    right = median_nmse_db(estimate(y, pgm, 3, 20).channel, truth)
    assert median_nmse_db(found.channel / scale, truth) < right + 1 + may_be_scatter < -28


def test_adc_counts_gain_no_false_paths(pgm, generator):
    y = 2000 * measured(pgm, generator, 40, paths=1)[1]
    assert (estimate(y, pgm, snr_db=20).paths == 1).sum() >= 37
    with pytest.warns(InputWarning, match="estimated instead"):
        assert (estimate(y, pgm, snr_db=20, estimator="ml").paths == 1).sum() >= 37


@pytest.mark.parametrize(("snr_db", "paths"), [(-15, 1), (-5, 3), (5, 3), (5, None), (30, 3)])
def test_a_level_in_the_units_of_y_is_believed(pgm, generator, snr_db, paths):
    y = 1e-4 * measured(pgm, generator, 20, snr_db, paths or 2)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        found = [estimate(x, pgm, paths, snr_db + 80).channel for x in (y, *y[:6])]
    assert torch.allclose(found[0], 1e-4 * estimate(1e4 * y, pgm, paths, snr_db).channel, atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"angles": (30, 31)}, "look like degrees"),
        ({"angles": (-math.pi / 4, math.pi / 4)}, "look like radians"),
        ({"angles": (0, 1.571)}, "look like radians"),
        ({"user_azimuth": (-0.52, 0.52)}, "look like radians"),
        ({"elements": "4x4", "user_elevation": (70, 90)}, "zenith"),
    ],
)
def test_ranges_of_another_kind_are_doubted(settings, words):
    with pytest.warns(InputWarning, match=words):
        irs_torch.design(method="random", **settings)


def test_the_functions_doubt_and_refuse_alike(pgm):
    for call in (
        lambda: irs_torch.fisher_density(pgm, [10.0, 30.0]),
        lambda: irs_torch.conditional_crb(pgm, [45.0], [1]),
        lambda: estimate(1j * np.ones(8), pgm, angle_range=(44, 45)),
    ):
        with pytest.warns(InputWarning, match="look like degrees"):
            call()
    with pytest.raises(InputError, match="user_azimuth if these are degrees"):
        irs_torch.baseline("sweep", angle_range=(-30, 30))
    with pytest.raises(InputError, match="zenith"):
        irs_torch.design("4x4", user_elevation=(80, 100))
