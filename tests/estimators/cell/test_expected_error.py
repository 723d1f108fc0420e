"""Every posterior's ``error_db``, against the error that it really has."""

import pytest
import torch

import irs_torch

CASES = {
    "one row": {"paths": 2, "scatter": 0.05, "snr_db": 5},
    "too few pilots": {"paths": 2, "scatter": 0.9, "snr_db": 10},
    "subcarriers": {"paths": 2, "scatter": 0.1, "subcarriers": 8, "snr_db": 0},
    "powers": {"paths": 1, "scatter": 0.05, "receiver": "power", "direct": "none", "snr_db": 10},
    "a site": {"site": "street", "snr_db": 0, "estimator": "learned"},
}
IN_CI = ("one row", "powers")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in IN_CI else pytest.mark.slow) for x in CASES]
)
def test_the_median_is_that_of_the_true_error(name, generator):
    case = dict(CASES[name])
    pattern = irs_torch.design("4x8", 16, max_steps=2, **case)
    room = {k: x for k, x in case.items() if k in ("paths", "scatter", "site")}
    truth = irs_torch.sample_channels(pattern, 24, generator=generator, **room)
    y = irs_torch.observe(pattern, truth, snr_db=case["snr_db"], generator=generator)
    found = irs_torch.estimate(y, pattern)
    h, true = found.channel.flatten(1), truth.channel.flatten(1)
    if name == "powers":
        # They do not show the common phase.
        h = h * (h.conj() * true).sum(1, keepdim=True).sgn()
    errors = 20 * ((h - true).norm(dim=1) / true.norm(dim=1)).log10()
    assert found.error_db.shape == (24,) and abs(found.error_db.median() - errors.median()) < 3


def test_a_fit_without_a_posterior_has_none():
    found = irs_torch.estimate(torch.ones(8) + 1j, irs_torch.baseline("random"), estimator="ls")
    assert not found.error_db.numel() and not found.hop.numel()


@pytest.mark.parametrize("follow", [False, True])
def test_steering_knows_its_error_too(follow, generator):
    truth, settings = irs_torch.sample_channels(16, 1, paths=1, generator=generator), []

    def read():
        W = torch.as_tensor(settings[-1]).conj()[:, None]
        return complex(irs_torch.observe(W, truth, snr_db=15, generator=generator))

    given = {"elements": 16, "receiver": "coherent", "readings": 24, "follow": follow}
    found = irs_torch.steer(settings.append, read, **given)
    assert found.error_db.shape == () and -50 < found.error_db < -8
    assert (found.channel - truth.channel).norm() < 0.4 * truth.channel.norm()
