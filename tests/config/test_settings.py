"""Each function takes the settings that it uses, under each of their documented names."""

import inspect
import pydoc

import pytest
import torch

import irs_torch
from irs_torch.config.settings import OPTIONS
from irs_torch.experiments import DesignModule

W = irs_torch.baseline("random", 16, 8)
Y = (1 + irs_torch.Surface(1, 16).steering_vector([0.3] * 9) @ W.conj()) * torch.arange(1, 10)[
    :, None
]


def test_help_lists_a_functions_own_settings():
    for function in (irs_torch.design, DesignModule):
        own = inspect.signature(function).parameters
        assert all(name in own or f" {name}: " in function.__doc__ for name in OPTIONS)
    text = pydoc.render_doc(irs_torch.evaluate)
    assert "snr_db: pilot power over noise" in text and "learning_rate" not in text


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda **x: irs_torch.estimate(Y, W, **x), "learning_rate"),
        (lambda **x: irs_torch.estimate(Y, W, **x), "trials"),
        (lambda **x: irs_torch.evaluate(W, **x), "max_steps"),
        (lambda **x: irs_torch.calibrate(Y, W, **x), "restarts"),
        (lambda **x: irs_torch.sample_channels(16, 2, **x), "effort"),
        (lambda **x: irs_torch.conditional_crb(W, 0.1, 1, **x), "pilots"),
        (lambda **x: irs_torch.design_loss(**x), "tolerance"),
        (lambda **x: irs_torch.Sounder(W, **x), "step_size"),
        (lambda **x: irs_torch.beamform(W[None], power_db=0, **x), "paths"),
        (lambda **x: irs_torch.steer(print, print, elements=8, **x), "look_angles"),
        (lambda **x: irs_torch.characterize(print, print, **x), "calibration"),
    ],
)
def test_a_setting_of_no_use_is_refused(call, name):
    with pytest.raises(irs_torch.InputError, match=f"has no use for {name}; drop it"):
        call(**{name: 1})


def drawn(**settings):
    return irs_torch.sample_channels(count=3, generator=torch.Generator(), **settings).channel


@pytest.mark.parametrize(
    "call",
    [
        lambda **x: irs_torch.design(pilots=4, method="pgm", max_steps=3, **x).W,
        lambda **x: irs_torch.design_loss(**x)(W),
        lambda **x: irs_torch.estimate(Y, W, **x).channel,
        lambda **x: irs_torch.evaluate(W, trials=5, **x)["mean_nmse_db"].value,
        lambda **x: irs_torch.compare(["sweep"], "omp", trials=5, **x).rows[0]["mean_nmse_db"],
        lambda **x: irs_torch.baseline("sweep", **x),
        lambda **x: irs_torch.bayesian_crb(W, **x).gains,
        lambda **x: irs_torch.HybridLoss(**x)(W),
        lambda **x: irs_torch.ChannelLoss(**x)(W),
        lambda **x: DesignModule(**x).pattern().history,
        drawn,
    ],
)
def test_both_names_of_the_surface_and_of_its_angles_work(call):
    first = torch.as_tensor(call(elements=16, angles=(0.4, 0.9)))
    second = torch.as_tensor(call(surface=irs_torch.Surface(1, 16), angle_range=(0.4, 0.9)))
    assert torch.equal(first, second) and not torch.equal(first, torch.as_tensor(call(elements=16)))


def test_on_a_plane_angle_range_is_for_both_axes_and_angles_for_one():
    both = irs_torch.design("4x4", method="random", angle_range=(0, 0.5))
    one = irs_torch.design("4x4", method="random", angles=(0, 0.5))
    assert (both.sector.ranges, one.sector.ranges) == (((0, 0.5),) * 2, ((0, 0.5), (-1, 1)))
    assert both.settings["angles"] == both.settings["vertical_angles"] == [0, 0.5]
    with pytest.raises(irs_torch.InputError, match="set the same thing"):
        irs_torch.design(angles=(0, 1), angle_range=(0, 1))
