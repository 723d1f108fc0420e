from dataclasses import replace
from functools import partial

import pytest
import torch

import irs_torch
from irs_torch import Surface
from irs_torch.channels.mixture.learning import learn
from irs_torch.channels.mixture.library import SiteLibrary
from irs_torch.losses.examples import ZONES, SiteLoss
from irs_torch.utils.tensors import power, stream

SURFACE = Surface(4, 6, (0.5, 0.3))


def covariance(site, surface):
    return learn(SiteLibrary(site, surface)).model.covariance()


def test_channels_and_model_have_unit_power_per_element(street):
    assert power(street.channels(SURFACE)).mean() == pytest.approx(1)
    assert covariance(street, SURFACE).diagonal().real.mean() == pytest.approx(1, abs=0.01)


def test_split_keeps_users_apart(street):
    known, held_out = street.split()
    assert known.users == street.users[::2] and held_out.users == street.users[1::2]
    cosine = torch.cosine_similarity(
        held_out.channels(SURFACE).real, street.channels(SURFACE)[1::2].real
    )
    assert cosine.min() > 1 - 1e-9


@pytest.mark.parametrize("weight", [0, 0.7])
def test_site_loss_matches_the_textbook_lmmse_error(street, weight):
    learned, W = learn(SiteLibrary(street, SURFACE)), irs_torch.baseline("random", SURFACE, 5)
    A = (torch.eye(5).to(W) - 1 / 5) @ W.mH

    def error(C):
        gain = C @ A.mH @ torch.linalg.inv(A @ C @ A.mH + 10**-0.3 * torch.eye(5).to(W))
        return torch.stack([(C - gain @ A @ C).trace().real, C.trace().real])

    def own(index):
        weights = torch.eye(len(learned.model.weights))[index]
        return replace(learned.model, weights=weights).covariance()

    zones = zip(*learned.subset(ZONES, stream(0, "zones")), strict=True)
    zoned = sum(share * error(own(index)) for index, share in zones)
    left, total = (1 - weight) * error(learned.model.covariance()) + weight * zoned
    assert SiteLoss(learned, 3, weight)(W) == pytest.approx(float(left / total), rel=1e-4)


def test_smoothing_protects_a_model_of_few_users(street):
    surface, few = Surface(8, 8), street.subset(torch.arange(4))
    unseen = street.subset(torch.arange(4, 200)).channels(surface)
    W = irs_torch.baseline("random", surface, 32)
    seen = few.channels(surface)

    def error(C):
        gain = C @ W @ torch.linalg.inv(W.mH @ C @ W + 0.1 * torch.eye(32))
        return power(unseen @ W.conj() @ gain.T - unseen).mean()

    assert error(covariance(few, surface)) < error(seen.T @ seen.conj() / 4)


@pytest.mark.slow
def test_defaults_win_on_the_traced_street(street):
    def error(method):
        known = street.split()[0]
        pattern = irs_torch.design("8x8", 12, method=method, site=known, snr_db=0, max_steps=60)
        return irs_torch.evaluate(pattern, site=street, trials=300)["mean_nmse_db"].value

    assert error("lbfgs") < min(error("random"), error("sweep"), error("dft-spaced")) - 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "target"), [(None, -11.1), (1, -10.8)])
def test_the_site_objective_holds_its_factory_targets_with_plain_lmmse(
    factory, request, monkeypatch, bits, target
):
    # The targets were set on two threads; another split of the sums moves the result by 0.02 dB.
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    pattern = irs_torch.design(
        "16x16",
        32,
        site=factory.split()[0],
        snr_db=0,
        bits=bits,
        objective="site",
        estimator="mixture",
    )
    plain, best = (
        irs_torch.evaluate(pattern, site=factory, estimator=name)["mean_nmse_db"].value
        for name in ("lmmse", "mixture")
    )
    assert best < plain <= target
