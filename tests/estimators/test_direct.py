"""A blocked direct path costs no pilot."""

import math

import pytest
import torch

import irs_torch
from irs_torch import Surface, baseline, estimate

LINE = Surface(1, 16)


def test_two_pilots_find_a_path_and_n_pilots_any_channel(generator):
    truth = irs_torch.sample_channels(
        LINE, 20, paths=1, direct="none", angle_range=(0, 0.2), generator=generator
    )
    assert not truth.direct.any()
    designed = irs_torch.design(16, 2, paths=1, direct="none", angles=(0, 0.2), max_steps=20)
    for W, name in ((designed, "ml"), (baseline("random", 16, 16), "ls")):
        y = irs_torch.observe(W, truth, snr_db=None)
        found = estimate(y, W, 1, direct="none", estimator=name)
        assert torch.allclose(found.channel, truth.channel, rtol=1e-3) and not found.direct.any()


def test_bounds_match_the_closed_forms_for_one_path():
    W, m = baseline("random", 16, 4), torch.arange(16)
    u = torch.exp(0.3j * math.pi * m.double())
    a, b = u @ W.conj(), (1j * math.pi * m.double() * u) @ W.conj()
    residual = b - a * (a.conj() @ b) / (a.conj() @ a)
    bound = irs_torch.conditional_crb(W, 0.3, 1, snr_db=0, direct="none")
    assert bound.angles.item() == pytest.approx(1 / (2 * residual.norm().item() ** 2))
    hybrid = irs_torch.hybrid_crb(W, 0.3, snr_db=0, direct="none")
    assert hybrid.gains.item() == pytest.approx(1 / (1 + a.norm().item() ** 2))
    assert bound.direct == hybrid.direct == 0
    assert irs_torch.bayesian_crb(
        W, paths=1, snr_db=0, direct="none"
    ).gains.item() == pytest.approx(1 / 65)


def test_a_design_uses_the_pilot_that_it_saves():
    case = {"paths": 1, "max_steps": 40}
    errors = [
        irs_torch.evaluate(irs_torch.design(16, 3, direct=direct, **case), trials=500)["outage"]
        for direct in ("none", "unknown")
    ]
    assert errors[0].high < errors[1].low
