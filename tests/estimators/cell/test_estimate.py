"""A cell's estimate, on cells from benchmarks/parts/cells.py."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning

TOGETHER = ("users", "antennas")
pytestmark = pytest.mark.filterwarnings("error::irs_torch.InputWarning")


def fit(cell, y, W, shared=TOGETHER, **more):
    return irs_torch.estimate(y, W, shared=shared, **cell.told, **more)


def test_a_cell_is_fitted_and_its_paths_are_counted(bench, trial, found):
    error = np.mean(list(map(bench.error_db, found.channel, trial.channel)))
    assert error < -22 and abs(found.error_db.mean() - error) < 3
    assert found.paths.tolist() == [4] * 4 and found.trusted.all() and found.scatter.max() < 0.02
    assert found.bs_angles.shape == (4, 4, 2) and found.combiner.shape == (4, 8)
    assert found.hop.shape == (8, 32) and found.hop.abs().square().mean() == pytest.approx(1)
    own = found.channel / found.hop
    assert torch.allclose(own, own[:, :1].expand_as(own))


def test_the_draws_spread_as_the_error_says_and_beamform_uses_them(trial, found, generator):
    drawn = found.draw(200, generator).channel
    spread = (drawn - found.channel).abs().square().sum((0, 2, 3))
    spread_db = 10 * (spread / drawn.abs().square().sum((0, 2, 3))).log10()
    assert spread_db.mean() == pytest.approx(found.error_db.mean(), abs=1)
    beams = irs_torch.beamform(found, power_db=-10)
    heard = abs(trial.channel @ beams.reflection.numpy() @ beams.precoder.numpy()) ** 2
    rates = np.log2(1 + heard.diagonal() / (1 + heard.sum(1) - heard.diagonal()))
    assert beams.rates.sum() == pytest.approx(rates.sum(), rel=0.1)


@pytest.mark.slow
def test_units_and_further_cells_change_nothing(cell, trial, found):
    both = fit(cell, np.stack([1e-7 * trial.y, cell.trial(1, trial.W).y]), trial.W)
    assert both.hop.shape == (2, 8, 32) and both.error_db.shape == (2, 4)
    assert torch.allclose(1e7 * both.channel[0], found.channel, atol=1e-3)


@pytest.mark.slow
def test_unknown_direct_paths_are_found(bench, cell):
    cell = replace(cell, direct=True)
    trial = cell.trial(0, 13)
    found = fit(cell, trial.y, trial.W)
    assert bench.error_db(found.channel, trial.channel) < -22
    assert bench.error_db(found.direct, (trial.y - trial.channel @ trial.W.conj()).mean(-1)) < -25


def test_scattered_hops_need_fewer_pilots_than_elements(bench):
    cell = bench.SCATTERED
    trial = cell.trial(0, 16)
    together, alone = (bench.fitted(cell, trial, x)[0] for x in (TOGETHER, ["antennas"]))
    # Alone, LMMSE finds 16 of 32 dimensions.
    assert together[0] < -18 and alone[0] == pytest.approx(-3, abs=1)
    assert abs(together[0] - together[1]) < 3 and abs(alone[0] - alone[1]) < 1.5


def test_one_user_with_an_array_gains_from_the_product(bench):
    cell = bench.Cell((1, 16), (1, 64), 1, (3, 4), noise=1.0, signs=False)
    trial = cell.trial(1, 12)
    product, unrelated = (fit(cell, trial.y, trial.W, "antennas", **x) for x in ({}, {"paths": 12}))
    errors = [bench.error_db(x.channel, trial.channel) for x in (product, unrelated)]
    assert errors[0] < min(errors[1] - 3, -18)


@pytest.mark.slow
def test_a_burst_a_dead_antenna_and_a_silent_user_are_set_aside(bench, cell, trial):
    y = trial.y.copy()
    y[1, 2, 3], y[:, 5], y[3] = 300, np.nan, 0
    found = fit(cell, y, trial.W)
    assert found.outliers.nonzero().tolist() == [[1, 2, 3]]
    assert found.trusted.tolist() == [True, True, True, False]
    assert bench.error_db(found.channel[:3], trial.channel[:3]) < -20


@pytest.mark.slow
def test_a_dead_antennas_scatter_counts_as_error(bench):
    trial = bench.SCATTERED.trial(0, 20)
    trial.y[:, 2] = np.nan
    # One antenna in eight is -9 dB.
    assert bench.fitted(bench.SCATTERED, trial, TOGETHER)[0, :2] == pytest.approx(-9, abs=1.5)


@pytest.mark.filterwarnings("ignore::irs_torch.InputWarning")
@pytest.mark.parametrize("size", [0, 1])
def test_silence_and_noise_are_not_trusted(cell, trial, size):
    y = size * np.random.default_rng(0).normal(size=(*trial.y.shape, 2)) @ [1, 1j]
    found = fit(cell, y, trial.W)
    assert not found.trusted.any() and found.error_db.min() > -3
    assert all(x.isfinite().all() for x in vars(found).values())


@pytest.mark.slow
def test_a_user_of_another_hop_is_named_and_fitted_alone(bench, cell, trial):
    other = cell.trial(5, trial.W)
    y, truth = (np.concatenate([trial[k][:3], other[k][:1]]) for k in (0, 2))
    with pytest.warns(InputWarning, match=r"user\(s\) 3 of a cell.*do not share"):
        found = fit(cell, y, trial.W)
    assert torch.allclose(found.channel[3], fit(cell, y[3], trial.W, "antennas").channel)
    assert bench.error_db(found.channel[:3], truth[:3]) < -20


@pytest.mark.slow
def test_a_stranger_whose_paths_the_hop_takes_in_is_named(bench):
    cell, rng = bench.SMALL, np.random.default_rng([0, 1])
    trial = cell.trial(0, 16, np.array([cell.hop(rng)] * 7 + [cell.hop(rng)]))
    with pytest.warns(InputWarning, match=r"user\(s\) 7 of a cell"):
        assert bench.error_db(fit(cell, trial.y, trial.W).channel, trial.channel) < -10


@pytest.mark.parametrize("form", [lambda x: x, lambda x: 5 * x.hop.numpy()])
def test_a_known_hop_serves_later_users_from_few_pilots(bench, cell, trial, found, form):
    later = cell.trial(7, 6, trial.hop)
    new = fit(cell, later.y, later.W, "antennas", hop=form(found))
    assert bench.error_db(new.channel, later.channel) < -18
    assert torch.allclose(new.hop[0], found.hop) and new.paths.median() == 2


def test_ten_readings_find_three_paths_under_a_known_hop(bench):
    cell = bench.Cell((2, 4), (4, 8), 12, (2, 3), noise=0.3, signs=False)
    trial = cell.trial(0, 5)
    assert np.median(bench.fitted(cell, trial, ["antennas"], hop=trial.hop)[1:, 0]) < -17


@pytest.mark.slow
def test_a_changed_cell_is_fitted_anew_as_a_whole(bench, cell, found):
    moved = cell.trial(8, 16)
    with pytest.warns(InputWarning, match="the hop has changed"):
        new = fit(cell, moved.y, moved.W, hop=found)
    assert bench.error_db(new.channel, moved.channel) < -22


def test_a_changed_hop_is_named_and_left_out(cell, found):
    moved = cell.trial(8, 16)
    with pytest.warns(InputWarning, match="the hop has changed"):
        new = fit(cell, moved.y[0], moved.W, "antennas", hop=found)
    assert torch.allclose(new.channel, fit(cell, moved.y[0], moved.W, "antennas").channel)


def test_a_design_remembers_its_hop(bench, cell, trial, found):
    pattern = irs_torch.design("4x8", 6, hop=found, paths=2, snr_db=0, direct="none", max_steps=20)
    irs_torch.save(pattern, "later.pt")
    later = cell.trial(7, pattern.W.numpy(), trial.hop)
    new = irs_torch.estimate(later.y, irs_torch.load("later.pt"))
    assert bench.error_db(new.channel, later.channel) < -20
    assert torch.allclose(new.hop[0], found.hop)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda y: {"y": abs(y), "receiver": "power", "units": "amplitude"}, "complex readings"),
        (lambda y: {"y": y[0]}, "after users and antennas"),
        (lambda y: {"y": y[:, :6]}, "6 antennas"),
        (lambda y: {"y": y[:, :1].repeat(1025, 1), "antennas": None}, "at most 1024"),
        (lambda y: {"hop": irs_torch.sample_channels("4x8", 1)}, "holds none"),
        (lambda y: {"hop": np.random.default_rng(0).normal(size=(3, 8, 32))}, "3 different hops"),
    ],
)
@pytest.mark.filterwarnings("ignore::irs_torch.InputWarning")
def test_what_is_no_cell_is_refused(cell, trial, change, words):
    given = {"y": trial.y, "W": trial.W, "shared": TOGETHER, **cell.told}
    with pytest.raises(InputError, match=words):
        irs_torch.estimate(**given | change(trial.y))
