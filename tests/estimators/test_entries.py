"""At every public entry, a caller may reuse its buffers, and a marker is not a reading."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputWarning, Sounder, calibrate, estimate
from irs_torch.pattern import Policy

W = irs_torch.baseline("random", 16, 16)
H = irs_torch.Surface(1, 16).response(torch.tensor([0.3]).double())
FIELD = 12 + H @ W.conj() + 0.1 * torch.from_numpy(np.random.default_rng(0).normal(size=16))
DB = 20 * FIELD.abs().log10() - 80
POWER = {"receiver": "power", "units": "db"}
MARKERS = [-math.inf, -999.0, 9.9e37, -9.9e37, 9.91e37]


def seeded():
    return torch.Generator().manual_seed(0)


def sounded(read, **settings):
    pattern = replace(irs_torch.design(16, 10, method="random", paths=1), policy=Policy(6))
    sounder = Sounder(pattern, **settings)
    while not sounder.done:
        sounder.update(read(sounder.next()))
    return sounder.estimate().channel


def steered(spoils):
    board, buffer = torch.zeros_like(H), torch.zeros((), dtype=torch.float64)

    def send(setting):
        board.copy_(setting)
        setting *= not spoils

    def read():
        value = 20 * (12 + board @ H).abs().log10() - 80
        return buffer.copy_(value) if spoils else value

    pattern = irs_torch.design(16, 8, method="random")
    found = irs_torch.steer(send, read, pattern, readings=20, **POWER)
    return found.reflection


@pytest.mark.parametrize("settings", [{}, POWER])
def test_a_sounder_keeps_no_buffer(settings):
    def read(setting):
        field = 12 + setting @ H
        return 20 * field.abs().log10() if settings else field

    buffer = read(W.T[:1])
    assert sounded(lambda x: buffer.copy_(read(x)), **settings).equal(sounded(read, **settings))


def test_steering_keeps_no_buffer():
    assert steered(True).equal(steered(False))


def test_an_estimate_keeps_no_buffer():
    y, pattern, factors = FIELD.clone(), W.clone(), torch.ones_like(H)
    found = estimate(y, pattern, calibration=factors)
    before = found.draw(2, seeded()).channel, found.predict(W)
    for x in (y, pattern, factors):
        x *= 1j * torch.arange(16)
    assert found.draw(2, seeded()).channel.equal(before[0]) and found.predict(W).equal(before[1])
    # Nor does the cache of estimators.
    assert estimate(FIELD, W.clone(), calibration=torch.ones_like(H)).channel.equal(found.channel)


def test_sites_losses_and_patterns_keep_no_buffer(generator):
    angles, gains = torch.tensor([10.0, 20, 30]).double(), torch.ones(3) + 0j
    paths = torch.tensor([-1, 0, 1]), gains.to(W), angles, angles / 2
    start, examples = W.clone(), torch.randn(20, 16, dtype=W.dtype, generator=generator)
    site = irs_torch.Site.from_paths(("a", "b"), *paths)
    module = irs_torch.PhasePattern.from_matrix(start)
    loss = irs_torch.design_loss(16, 16, channels=examples)
    made = irs_torch.design(16, 16, init=start, method="pgm", max_steps=1)

    def state():
        return site.channels(irs_torch.Surface(1, 16)), module(), loss.validation(W), made.W.clone()

    before = state()
    for x in (*paths, start, examples):
        x.zero_()
    assert all(map(torch.equal, before, state()))


@pytest.mark.parametrize("marker", MARKERS)
def test_a_marker_is_a_lost_reading(marker):
    def with_lost(value):
        return DB.index_fill(0, torch.tensor([3]), value)

    def read(setting):
        # The third reading fails.
        return next(values, None) or 20 * (12 + setting @ H).abs().log10()

    found = []
    for value in (marker, math.nan):
        values = iter([None, None, value])
        found.append([estimate(with_lost(value), W, **POWER).channel, sounded(read, **POWER)])
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("marker", [9.91e37, math.inf, math.nan])
def test_a_marker_among_complex_readings_is_a_lost_one(marker):
    is_read = torch.arange(len(FIELD)) != 3
    found, without = (
        estimate(FIELD.where(is_read, marker), W),
        estimate(FIELD[is_read], W[:, is_read]),
    )
    assert torch.allclose(found.channel, without.channel) and found.fitted.isfinite().all()


@pytest.mark.parametrize("estimator", ["posterior", "ml"])
@pytest.mark.parametrize("shared", [(), ("snapshots",)])
def test_readings_below_the_floor_are_not_trusted(estimator, shared):
    case = {"estimator": estimator, "shared": shared, **POWER}
    assert estimate(DB.expand(2, -1), W, **case).trusted.all()
    assert not estimate(DB.expand(2, -1), W, floor=float(DB.max()), **case).trusted.any()


@pytest.mark.parametrize("value", [0, math.nan, 3])
def test_captures_that_show_nothing_calibrate_nothing(refused, value):
    np.savez("w.npz", W=W)
    np.save("y.npy", np.full((10, 16), value, float))
    assert "readings vary" in refused("calibrate w.npz y.npy --receiver power --units power")


def test_a_dead_capture_is_left_out(generator):
    channels = irs_torch.sample_channels(16, 12, paths=1, generator=generator)
    y = irs_torch.observe(W, channels, snr_db=20, generator=generator)
    with pytest.warns(InputWarning, match="1 capture"):
        assert calibrate(torch.cat([y, 0 * y[:1]]), W, 1).equal(calibrate(y, W, 1))
