"""Elements that switch together, or are absent. Optima come from trying every setting."""

import cmath
import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, Surface
from irs_torch.config.keywords import settings_from
from irs_torch.config.plan import read_plan
from irs_torch.experiments import DesignModule
from irs_torch.experiments.scores.model_free import meter, steered
from irs_torch.experiments.scores.simulate import received
from irs_torch.experiments.setup import set_up
from irs_torch.io.logs import read_log
from irs_torch.optim.reflection import best_setting
from irs_torch.pattern import Policy
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.hardware import Groups, Hardware, States

NUMBERS = [[-1, 0, 7, 7], [3, 0, 9, -1], [3, 3, 9, 12]]
MEMBERS = (torch.tensor(NUMBERS).view(-1, 1) == torch.tensor([0, 3, 7, 9, 12])).to(torch.complex128)
LOSSY = [0.9, cmath.rect(0.6, 2.5)]
BOARD = {"elements": "3x4", "groups": NUMBERS, "paths": 1}


def obeys(W, states=None):
    """Whether W (elements, count) is one value a group, each a state or of unit size."""
    values = MEMBERS.T @ W / MEMBERS.sum(0)[:, None]
    allowed = States.of(states).holds(values) if states else ((values.abs() - 1).abs() < 1e-6).all()
    return bool(allowed) and torch.allclose(MEMBERS @ values, W) and not W[[0, 7]].any()


def every_setting(states):
    return torch.tensor(list(itertools.product(states, repeat=5)), dtype=MEMBERS.dtype) @ MEMBERS.T


def strongest(channel, direct, states=LOSSY):
    return (direct[..., None] + channel @ every_setting(states).T).abs().amax(-1)


def test_words_arrays_and_files_give_the_same_groups():
    def numbers(groups, elements="2x4"):
        return irs_torch.design(elements, 2, method="random", groups=groups).groups.numbers

    assert numbers("columns") == (0, 1, 2, 3) * 2
    assert numbers("Rows") == (0,) * 4 + (1,) * 4
    assert numbers("1x2") == (0, 0, 1, 1, 2, 2, 3, 3)
    Path("picture.csv").write_text("0,1,2,3\n-1,1,2,30\n")
    Path("long.csv").write_text("element,group\n1,5\n0,2\n2,-1\n")
    assert numbers("picture.csv") == numbers(np.array([0, 1, 2, 3, -1, 1, 2, 30]))
    assert numbers(Path("long.csv"), 3) == (0, 1, -1)
    bad = {"3x3": "do not tile", "2x4": "1 group", "colums": "must be columns", 4: "text"}
    for groups, cause in (
        *bad.items(),
        ([0, 1], "shape"),
        ([0.5] * 8, "whole"),
        ([[0], []], "whole"),
    ):
        with pytest.raises(InputError, match=cause):
            numbers(groups)


@pytest.mark.parametrize("states", [LOSSY, [1, 1j, -1, -1j], None])
def test_the_best_setting_is_that_of_an_exhaustive_search(states, generator):
    h = torch.randn(2, 20, 13, dtype=torch.complex128, generator=generator)
    h, direct = h[..., 1:], h[..., 0]
    hardware = Hardware(1, states and States.of(states), Groups.of(NUMBERS, Surface(3, 4)))
    chosen = best_setting(h.reshape(40, 1, 12), direct.reshape(40, 1), hardware).view(h.shape)
    best = strongest(h, direct, states) if states else direct.abs() + (h @ MEMBERS).abs().sum(-1)
    share = (direct + (chosen * h).sum(-1)).abs() / best
    assert obeys(chosen.flatten(0, 1).mH, states)
    # One of at least 16 common phases lies within pi / 16 of the optimum's.
    assert share.min() > math.cos(math.pi / 16) and share.median() == pytest.approx(1)
    if states:
        rows = (h.view(10, 4, 12), direct.view(10, 4))
        shared = best_setting(*rows, hardware)
        reached = (rows[1] + (rows[0] * shared[:, None]).sum(-1)).norm(dim=1)
        best = (rows[1][..., None] + rows[0] @ every_setting(states).T).norm(dim=1).amax(-1)
        assert obeys(shared.mH, states) and (reached / best).mean() > 0.99


def test_the_discrete_design_is_that_of_an_exhaustive_search(generator):
    target = torch.randn(12, 2, dtype=torch.complex128, generator=generator)

    def loss(W):
        return (W - target).abs().square().sum() + (W[:, 0] @ W[:, 1]).abs().square()

    pattern = irs_torch.design(pilots=2, states=LOSSY, objective=loss, max_steps=10, **BOARD)
    pairs = itertools.product(every_setting(LOSSY).conj(), repeat=2)
    assert loss(pattern.W) == pytest.approx(min(loss(torch.stack(x, 1)) for x in pairs))


@pytest.mark.parametrize("method", ["pgm", "adam", "lbfgs"])
def test_solvers_move_one_value_a_group(method):
    pattern = irs_torch.design(pilots=5, method=method, max_steps=8, restarts=2, **BOARD)
    assert obeys(pattern.W) and pattern.history[-1] < pattern.history[0]
    loss = irs_torch.design_loss(pilots=5, objective=pattern.objective, **BOARD)
    for W in (pattern.W, pattern.by_group):
        assert loss(W).item() == pytest.approx(pattern.history[-1].item())
    module = DesignModule(method, pilots=5, **BOARD)
    assert obeys(module().detach()) and [p.numel() % 25 for p in module.parameters()] == [0]


@pytest.mark.parametrize("name", [x for x in BASELINES if x != "on-off"])
def test_baselines_obey(name):
    assert obeys(irs_torch.design(pilots=4, method=name, **BOARD).W)
    assert obeys(irs_torch.design(pilots=4, method=name, states=LOSSY, **BOARD).W, LOSSY)


@pytest.mark.parametrize("name", ["sweep", "dft-spaced", "on-off"])
def test_baselines_of_columns_are_those_of_one_row(name):
    W = irs_torch.design("4x8", 6, method=name, groups="columns").W
    assert torch.allclose(W, irs_torch.baseline(name, 8, 6).repeat(4, 1), atol=1e-4)


@pytest.mark.parametrize("states", [None, LOSSY])
def test_learned_and_adaptive_designs_obey(states, generator):
    examples = irs_torch.sample_channels(Surface(3, 4), 40, paths=1, generator=generator).channel
    case = {"channels": examples, "states": states, "max_steps": 2, **BOARD}
    pattern = irs_torch.design(pilots=3, method="adam", adaptive=True, **case)
    assert pattern.objective == "learned" and obeys(pattern.W, states)
    assert obeys(irs_torch.estimate(examples @ pattern.reflection, pattern).reflection.mH, states)


@pytest.mark.parametrize("receiver", ["coherent", "power"])
@pytest.mark.parametrize("states", [None, LOSSY])
def test_a_sounder_chooses_pilots_that_obey(receiver, states, generator):

    pattern = irs_torch.design(pilots=8, method="random", states=states, receiver=receiver, **BOARD)
    sounder = irs_torch.Sounder(replace(pattern, policy=Policy(3)), 2)
    h = irs_torch.sample_channels(pattern, 2, paths=1, generator=generator).channel
    while not sounder.done:
        played = sounder.next()
        assert obeys(played.mH, states)
        sounder.update(1 + (played * h).sum(-1))
    assert not torch.allclose(played[0], played[1]) and obeys(
        sounder.estimate().reflection.mH, states
    )


@pytest.mark.parametrize("receiver", ["coherent", "power"])
def test_estimates_model_free_settings_and_the_ideal_obey(receiver, generator):
    pattern = irs_torch.design(pilots=24, method="random", states=LOSSY, receiver=receiver, **BOARD)
    truth = irs_torch.sample_channels(pattern, 6, paths=1, generator=generator)
    y, best = irs_torch.observe(pattern, truth, snr_db=None), strongest(truth.channel, truth.direct)
    # A full board plays something at the absent elements too.
    full = pattern.W.where(pattern.W != 0, LOSSY[0])
    case = {"groups": NUMBERS, "states": LOSSY, "surface": pattern.surface, "receiver": receiver}
    found = irs_torch.estimate(y, full, 1, **case).reflection
    assert obeys(found.mH, LOSSY)
    assert ((truth.direct + (found * truth.channel).sum(-1)).abs() / best).median() > 0.99
    assert obeys(
        irs_torch.estimate(y.view(2, 3, -1), pattern, 1, shared="snapshots").reflection.mH, LOSSY
    )
    world = set_up(pattern, settings_from({})).world
    assert torch.allclose(received(found, truth, world)["ideal"], best**2, rtol=0.01)
    given = truth.channel, truth.direct, meter(1e9, generator)
    for name, setting, readings in steered(*given, world.hardware, pattern.W, generator):
        assert obeys(setting.mH, LOSSY) and (name != "greedy flips" or readings == 6)


@pytest.mark.parametrize("states", [None, LOSSY])
@pytest.mark.parametrize("ending", ["pt", "mat", "npz", "npy", "csv"])
def test_files_read_back_with_their_groups(ending, states):
    pattern = irs_torch.design(pilots=3, method="random", states=states, **BOARD)
    (irs_torch.save if ending == "pt" else irs_torch.export)(pattern, f"p.{ending}")
    back = irs_torch.load(f"p.{ending}")
    assert torch.allclose(back.W, pattern.W) and (back.groups, back.states) == (
        pattern.groups,
        pattern.states,
    )
    if ending == "csv":
        assert not np.loadtxt("p.csv", delimiter=",")[[0, 7]].any()


def test_format_three_opens_whole(root):
    pattern = irs_torch.load(path := root / "tests/data/format_3.pt")
    assert pattern.groups.numbers == (-1, 0, 2, 2, 1, 0, 3, -1, 1, 1, 3, 4) and obeys(
        pattern.W, LOSSY
    )
    irs_torch.save(pattern, "again.pt")
    again, plain = (torch.load(x, weights_only=True) for x in ("again.pt", path))
    assert repr(again) == repr(plain | {"format_version": 4}) and plain["format_version"] == 3


def test_one_value_a_group_goes_to_the_board_and_back(run, refused):
    bits = np.random.default_rng(0).integers(2, size=(12, 16))
    numbers = np.tile(np.arange(16), (16, 1))
    numbers[0, 0] = -1
    np.savetxt("groups.txt", numbers, "%d")
    np.savetxt("columns.csv", 1 - 2 * bits, "%d", ",")
    expected = np.tile(1 - 2 * bits, 16).T * (numbers.reshape(-1, 1) >= 0)
    run("export columns.csv lines.txt --format opensourceris --groups groups.txt")
    assert all(line[3] < "8" for line in Path("lines.txt").read_text().split())
    back = irs_torch.load("lines.txt", groups="groups.txt")
    assert np.array_equal(back.W, expected)
    assert irs_torch.board_command(back.reflection[:, 0], back) in Path("lines.txt").read_text()
    assert "does not switch these groups" in refused("export lines.txt p.csv --groups rows")

    dbm = 20 * np.log10(abs(50 + np.exp(0.3j * np.pi * (np.arange(256) % 16)) @ expected))
    for spell in (lambda x: "".join(map(str, x)), lambda x: np.packbits(x).tobytes().hex()):
        rows = "".join(f"{spell(x)},{y}\n" for x, y in zip(bits, dbm, strict=True))
        Path("log.csv").write_text(f"setting,dbm\n{rows}")
        assert np.array_equal(
            read_log("log.csv", elements="16x16", groups=numbers).pattern.W, expected
        )
    run("estimate log.csv --preset opensourceris --groups groups.txt --paths 1 --setting best.csv")
    best = irs_torch.load("best.csv")
    assert best.groups == back.groups and not best.W[0].any()
    assert (best.W[16:].view(15, 16) == best.W[16:32, 0]).all()


def test_a_pattern_that_splits_a_group_is_refused():
    pattern = irs_torch.design("3x4", 6, method="random")
    for call in (
        irs_torch.evaluate,
        irs_torch.Sounder,
        lambda W, **x: irs_torch.calibrate([0], W, **x),
    ):
        with pytest.raises(InputError, match="does not switch these groups"):
            call(pattern, groups="columns")


def test_a_sweep_takes_words_and_files():
    Path("s.yaml").write_text("method: random\ngroups: [columns, 2x2, mine.csv, none]\n")
    jobs = read_plan(Path("s.yaml").absolute()).jobs
    assert [job["groups"] for job in jobs] == ["columns", "2x2", str(Path.cwd() / "mine.csv"), None]
