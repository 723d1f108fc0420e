import copy

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, estimate
from irs_torch.config.keywords import settings_from
from irs_torch.estimators.amplitudes.gaussian import FunctionSpace, Scatter, WeightSpace
from irs_torch.experiments.result import source_of
from irs_torch.experiments.setup import set_up
from irs_torch.optim.reflection import Gain
from irs_torch.physics.propagation import scatter
from irs_torch.utils import limits
from irs_torch.utils.errors import InputWarning


def simulated(generator, pilots=24, count=6, **link):
    pattern = irs_torch.design(32, pilots, method="random", **link)
    truth = irs_torch.sample_channels(pattern, count, paths=1, scatter=0.3, generator=generator)
    return pattern, truth, irs_torch.observe(pattern, truth, snr_db=10, generator=generator)


@pytest.mark.parametrize("link", [{}, {"snapshots": 4}])
def test_draws_spread_as_far_as_the_truth_is_from_the_estimate(generator, link):
    pattern, truth, y = simulated(generator, count=12, **link)
    found = estimate(y, pattern)
    draws = found.draw(30, generator)
    assert draws.channel.shape == (30, *truth.channel.shape)
    assert draws.direct.shape == (30, *truth.direct.shape)
    spread, error = ((x.channel - found.channel).abs().square().mean() for x in (draws, truth))
    assert 0.5 < spread / error < 2
    assert (draws.direct[..., None] + draws.channel @ pattern.reflection - y).abs().std() < 1


def test_a_seed_fixes_the_draws_and_an_estimate_leaves_the_global_one_alone(generator):
    pattern, _, y = simulated(generator)
    before = torch.get_rng_state()
    found = estimate(y, pattern)
    assert torch.equal(before, torch.get_rng_state())
    a, b, c = (found.draw(3, torch.Generator().manual_seed(x)).channel for x in (1, 1, 2))
    assert torch.equal(a, b) and not torch.equal(a, c)


@pytest.mark.parametrize("units", [None, "amplitude", "power", "db"])
def test_new_settings_are_predicted_in_the_units_of_the_readings(generator, units):
    pattern, truth, y = simulated(generator, pilots=200, count=2)
    shown = {
        None: lambda z: z,
        "amplitude": lambda z: z.abs(),
        "power": lambda z: 1e-9 * z.abs() ** 2,
        "db": lambda z: 20 * z.abs().log10() - 90,
    }[units]
    found = estimate(shown(y), pattern, **({"receiver": "power", "units": units} if units else {}))
    settings = irs_torch.design(32, 50, method="random", seed=9).reflection
    expected = shown(truth.direct[:, None] + truth.channel @ settings)
    assert (found.predict(settings) - expected).abs().median() < 0.1 * expected.std()
    assert found.predict(settings[:, 0]).shape == (2,)
    with pytest.raises(InputError, match="32 elements x count"):
        found.predict(settings.T)


def test_a_named_estimator_predicts_but_has_no_posterior(generator):
    pattern, _, y = simulated(generator)
    found = estimate(y, pattern, estimator="ml")
    assert torch.allclose(found.predict(pattern.reflection), found.fitted)
    assert not found.loss_db.numel() and not found.scatter.numel()
    with pytest.raises(InputError, match="no posterior"):
        found.draw(1)
    with pytest.raises(InputError, match="a copy"):
        copy.deepcopy(estimate(y, pattern)).draw(1)


def test_a_learned_prior_gives_draws_and_a_loss(generator):
    examples = irs_torch.sample_channels(16, 400, paths=1, generator=generator)
    pattern = irs_torch.design(16, 6, method="random", channels=examples.channel, snr_db=10)
    truth = irs_torch.sample_channels(16, 60, paths=1, generator=generator)
    found = estimate(irs_torch.observe(pattern, truth, snr_db=10, generator=generator), pattern)
    draws = found.draw(20, generator)
    spread, error = ((x.channel - found.channel).abs().square().mean() for x in (draws, truth))
    assert 0.25 < spread / error < 4 and (found.loss_db > 0).all()


def test_an_old_pattern_gets_the_new_default_unless_it_named_its_estimator(root, generator):
    old = irs_torch.load(root / "tests/data/format_1.pt")
    truth = irs_torch.sample_channels(old.surface, 2, paths=1, generator=generator)
    y = irs_torch.observe(old, truth, snr_db=20, generator=generator)
    for settings, has_posterior in (({}, True), ({"estimator": "ml"}, False)):
        pattern = irs_torch.Pattern(**vars(old) | {"estimator": "ml", "settings": settings})
        assert bool(estimate(y, pattern).loss_db.numel()) == has_posterior


def test_past_its_size_limit_scatter_is_left_out_with_a_warning(generator, monkeypatch):
    monkeypatch.setattr(limits, "SCATTER_UNKNOWNS", 16)
    pattern, _, y = simulated(generator, pilots=23)
    with pytest.warns(InputWarning, match="at most 8 distinct settings"):
        assert estimate(y, pattern).channel.isfinite().all()


def test_both_factorisations_give_one_gaussian(generator):
    def normal(*shape):
        return torch.randn(shape, dtype=torch.complex128, generator=generator)

    given = Scatter(normal(9, 4), normal(3, 4).abs()), normal(2, 3).abs(), normal(2, 5, 9)
    given += normal(2, 9).sgn(), normal(2, 9).abs()
    observed = normal(2, 3, 9).real
    a, b = (
        (x.log_determinant, *x.solve(observed), *x.marginals())
        for x in (FunctionSpace(*given), WeightSpace(*given))
    )
    assert all(map(torch.allclose, a, b))


@pytest.mark.parametrize(("dense_elements", "tolerance"), [(1024, 0.15), (0, 0.5)])
def test_the_modes_carry_the_covariance_of_scatter(monkeypatch, dense_elements, tolerance):
    monkeypatch.setattr(scatter, "_DENSE_ELEMENTS", dense_elements)
    surface = irs_torch.Surface(10, 12, (0.24, 0.37))
    W = np.ones((120, 2))
    modes = scatter.ScatterModes(
        set_up(W, settings_from({"elements": "10x12", "spacing": (0.24, 0.37)})).world.prior.waves
    )
    basis = modes.synthesise(torch.eye(120) + 0j * torch.zeros(1, dtype=torch.float64))
    assert torch.allclose(modes.seen_through(torch.eye(120).to(basis)), basis.T)
    position = surface.coordinates()
    R = scatter.correlation(surface, position[:, None] - position)
    for spectrum, exact in zip(modes.spectra, (R, R * R, torch.eye(120)), strict=True):
        assert (basis.T * spectrum @ basis.conj() - exact).norm() < tolerance * exact.norm()


def test_a_goal_takes_any_estimators_posterior(generator):
    """Expected: with free phases, the best setting aligns each element with the direct path."""
    pattern, _, y = simulated(generator)
    goal = Gain(set_up(pattern, settings_from({})).world.physics, generator)
    for name in ("posterior", "ml"):
        found = estimate(y, pattern, estimator=name)
        posterior = source_of(found).posterior
        best = goal.best(posterior, pattern.reflection.T[None])
        most = found.direct.abs() + found.channel.abs().sum(1)
        assert torch.allclose(goal.value_db(posterior.mean(), best), 20 * most.log10())
        assert (goal.loss_db(posterior, best) > 1e-9).all() == (not posterior.is_point)


@pytest.mark.parametrize("receiver", ["coherent", "power"])
def test_a_prediction_has_a_gradient_by_the_setting(generator, receiver):
    pattern, _, y = simulated(generator, count=1)
    found, setting = estimate(y, pattern, receiver=receiver), pattern.reflection[:, 0].clone()
    assert torch.autograd.gradcheck(found.predict, setting.requires_grad_(), fast_mode=True)
