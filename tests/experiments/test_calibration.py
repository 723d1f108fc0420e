import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning, baseline, calibrate, estimate


def captures(rng, factors, W, count, paths=1, angles=(-0.9, 0.9)):
    psi = rng.uniform(*angles, (count, paths, 1))
    gains = np.exp(2j * np.pi * rng.random((count, paths, 1))) * 0.5 ** np.arange(paths)[:, None]
    h = factors * (gains * np.exp(1j * np.pi * psi * np.arange(len(W)))).sum(1)
    noise = 0.1 * rng.normal(size=(count, W.shape[1], 2)) @ [1, 1j]
    return h, 4 + h @ W.numpy().conj() + noise


def error_db(found, h):
    found = found.channel.numpy()
    turn = np.exp(1j * np.angle((found.conj() * h).sum(1, keepdims=True)))
    return 10 * np.log10(np.median((abs(found * turn - h) ** 2).sum(1) / (abs(h) ** 2).sum(1)))


@pytest.mark.parametrize(("receiver", "paths"), [("coherent", 1), ("coherent", 2), ("power", 1)])
def test_element_errors_are_learned_and_help_new_users(receiver, paths):
    rng, W = np.random.default_rng(0), baseline("random", 32, 16)
    factors = (1 + 0.1 * rng.normal(size=32)) * np.exp(0.35j * rng.normal(size=32))
    learned = calibrate(captures(rng, factors, W, 120, paths)[1], W, receiver=receiver)
    assert learned.shape == (32,) and learned.abs().square().mean() == pytest.approx(1)
    h, y = captures(rng, factors, W, 50, paths)
    without, calibrated = (
        estimate(y, W, paths, receiver=receiver, calibration=c) for c in (None, learned)
    )
    assert error_db(without, h) > -12 and error_db(calibrated, h) < -27


def test_an_unknown_near_base_station_is_learned():
    """Its wave is tilted, which takes the users out of their range, and bent by 5 rad."""
    rng, W, x = np.random.default_rng(1), baseline("random", 32, 16), np.linspace(-1, 1, 32)
    hop, case = np.exp(-5j * x**2 + 0.6j * np.pi * np.arange(32)), {"angle_range": (-0.4, 0.4)}
    learned = calibrate(captures(rng, hop, W, 100, angles=(-0.3, 0.3))[1], W, 1, **case)
    h, y = captures(rng, hop, W, 50, angles=(-0.3, 0.3))
    assert error_db(estimate(y, W, 1, calibration=learned, **case), h) < -27


def test_captures_that_teach_nothing_say_so():
    rng, W = np.random.default_rng(2), baseline("random", 16, 10)
    noise = rng.normal(size=(40, 10, 2)) @ [1, 1j]
    with pytest.warns(InputWarning, match="no better than chance"):
        calibrate(noise, W, 1)
    with pytest.raises(InputError, match="at least 8 captures"):
        calibrate(noise[:3], W)
    with pytest.raises(InputError, match="one complex factor an element"):
        estimate(noise, W, calibration=np.ones(15))


def test_a_design_uses_the_calibration_and_its_file_keeps_it():
    factors = torch.exp(6j * torch.rand(16, generator=torch.Generator().manual_seed(0)).double())
    case = {"paths": 1, "angles": (0, 0.4), "max_steps": 30}
    pattern = irs_torch.design(16, 4, calibration=factors, **case)
    irs_torch.save(pattern, "p.pt")
    pattern = irs_torch.load("p.pt")
    assert torch.equal(pattern.calibration, factors)
    blind = irs_torch.evaluate(irs_torch.design(16, 4, **case), calibration=factors, trials=200)
    aware = irs_torch.evaluate(pattern, trials=200)
    assert aware["median_nmse_db"].value < blind["median_nmse_db"].value - 4
    h = factors * torch.exp(0.2j * torch.pi * torch.arange(16).double())
    assert torch.allclose(estimate(h @ pattern.W.conj(), pattern, 1).channel, h, atol=1e-3)
