import csv
import os
import re
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, Sounder, design
from irs_torch.config.keywords import settings_from
from irs_torch.pattern import Policy

CASE = {"elements": 64, "pilots": 8, "paths": 1, "snr_db": -10, "max_steps": 60}


@pytest.fixture(scope="module")
def pattern():
    return design(adaptive=True, **CASE)


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def one_path(rng, count, elements=64, angles=(-1, 1)):
    return np.exp(
        1j
        * np.pi
        * (rng.uniform(*angles, (count, 1)) * np.arange(elements) + 2 * rng.random((count, 1)))
    )


def play(sounder, h, rng, snr_db, scale=1, lost=0):
    while not sounder.done:
        y = 20 + (sounder.next().numpy() * h).sum(1) + 10 ** (-snr_db / 20) * normal(rng, len(h))
        sounder.update(np.where(rng.random(len(h)) < lost, np.nan, scale * y))
    return sounder.estimate()


def median_db(channel, h):
    return 10 * np.log10(
        np.median((abs(np.asarray(channel) - h) ** 2).sum(1) / (abs(h) ** 2).sum(1))
    )


@pytest.mark.slow
def test_one_path_at_low_snr_gains_eight_db_and_halves_the_outage(pattern):
    told = {name: x for name, x in CASE.items() if name not in ("pilots", "max_steps")}
    adaptive, fixed = (irs_torch.evaluate(x, trials=500, **told) for x in (pattern, pattern.W))
    assert adaptive["median_nmse_db"].value < fixed["median_nmse_db"].value - 8
    assert adaptive["outage"].value < 0.55 * fixed["outage"].value


@pytest.mark.slow
def test_three_paths_gain_two_db():
    fixed = design(32, 12, snr_db=-5, max_steps=40)
    errors = [
        irs_torch.evaluate(x, trials=120)["median_nmse_db"].value
        for x in (fixed, replace(fixed, policy=Policy(4)))
    ]
    assert errors[1] < errors[0] - 2


def test_it_saves_and_loads_and_its_w_is_the_fixed_design(pattern):
    irs_torch.save(pattern, "p.pt")
    back, h = irs_torch.load("p.pt"), one_path(np.random.default_rng(0), 5)
    assert torch.equal(back.W, design(**CASE).W) and 1 <= back.opening == pattern.opening < 8
    assert torch.equal(Sounder(back).next()[0], back.reflection[:, 0])
    first, second = (play(Sounder(x, 5), h, np.random.default_rng(1), -10) for x in (pattern, back))
    assert torch.equal(first.channel, second.channel) and first.fitted.shape == (5, 8)


@pytest.mark.parametrize(("scale", "lost"), [(1, 0.15), (1e-6, 0), (1e5, 0)])
def test_lost_readings_and_other_units_cost_little(pattern, scale, lost):
    rng = np.random.default_rng(2)
    h = one_path(rng, 40)
    found = play(Sounder(pattern, 40), h, rng, -10, scale, lost)
    assert median_db(found.channel / scale, h) < -22 and found.channel.isfinite().all()


def test_a_fixed_pattern_plays_in_order_and_repeats_a_lost_pilot(pgm):
    sounder, h = Sounder(pgm, paths=1), one_path(np.random.default_rng(3), 1, 32)
    sounder.next(), sounder.update(None)
    for column in pgm.reflection.T:
        assert not sounder.done and torch.equal(sounder.next()[0], column)
        sounder.update(h @ column.numpy())
    assert sounder.done and median_db(sounder.estimate().channel, h) < -50


def test_a_strong_user_settles_early_and_a_silent_one_never():
    rng = np.random.default_rng(4)
    sounder = Sounder(replace(design(32, 16, method="random", paths=1), policy=Policy(2)), 2)
    h, verdicts = one_path(rng, 2, 32) * [[1], [0]], []
    for _ in range(8):
        sounder.update((sounder.next().numpy() * h).sum(1) + 0.56 * normal(rng, 2))
        verdicts.append(sounder.settled().tolist())
    assert verdicts[1] == [False, False] and verdicts[-1] == [True, False]
    assert median_db(sounder.estimate().channel[:1], h[:1]) < -25


def test_states_and_a_calibration_are_kept():
    rng, states = np.random.default_rng(5), [0.9, -0.7j, -0.8 + 0.1j]
    factors = np.exp(2j * np.pi * rng.random(32))
    fixed = design(32, 8, method="random", paths=1, snr_db=-5, states=states, calibration=factors)
    h = factors * one_path(rng, 60, 32)
    sounder = Sounder(replace(fixed, policy=Policy(2)), 60)
    adaptive, plain = (
        median_db(play(x, h, rng, -5).channel, h) for x in (sounder, Sounder(fixed, 60))
    )
    assert adaptive < plain - 5 and set(sounder.next().flatten().tolist()) <= set(states)


def test_where_it_cannot_pay_it_plays_as_the_fixed_design(run):
    printed = run(
        "design --adaptive --elements 8 --pilots 4 --paths 1 --snr-db -60 "
        "--max-steps 3 --trials 5 --out o"
    )
    assert "does not pay" in printed and irs_torch.load("o/lbfgs.pt").opening == 4


def test_a_site_adapts_by_the_greedy_rule(street):
    site = street.subset(torch.arange(60))
    fixed = design("6x6", 8, method="random", site=site.split()[0], snr_db=-10)
    errors = [
        irs_torch.evaluate(x, site=site, trials=90)["mean_nmse_db"].value
        for x in (fixed, replace(fixed, policy=Policy(2)))
    ]
    assert errors[1] < errors[0] - 2


@pytest.mark.slow
def test_example_channels_train_a_rule_that_is_saved_with_them():
    from irs_torch.config.case import resolve
    from irs_torch.experiments.adapt import _trained, _with_fallback
    from irs_torch.utils.terminal import silent

    rng = np.random.default_rng(6)
    case = {
        "elements": 16,
        "pilots": 3,
        "direct": "none",
        "snr_db": -10,
        "goal": "gain",
        "max_steps": 80,
    }
    case["channels"] = one_path(rng, 100, 16)
    fixed = design(**case)
    W, policy = _trained(fixed, resolve(settings_from(case)), silent)
    mended = _with_fallback(W, policy.opening, resolve(settings_from(case)))
    assert torch.equal(mended[:, 0], W[:, 0]) and not torch.equal(mended, W)
    irs_torch.save(replace(fixed, W=mended, policy=policy), "p.pt")
    h, gains = one_path(rng, 600, 16), []
    for played in (fixed, irs_torch.load("p.pt")):
        sounder = Sounder(played, len(h))
        while not sounder.done:
            sounder.update((sounder.next().numpy() * h).sum(1) + np.sqrt(10) * normal(rng, len(h)))
        gains.append((abs((sounder.estimate().reflection.numpy() * h).sum(1)) ** 2).mean())
    assert gains[1] > 1.03 * gains[0]


@pytest.mark.slow
def test_tables_and_sweeps_put_it_beside_the_fixed_design(run):
    small = "--elements 16 --pilots 5 --paths 1 --snr-db -5 --max-steps 5"
    assert "lbfgs fixed" in run(f"design --adaptive {small} --trials 20 --out o")
    assert "lbfgs.pt fixed" in run("evaluate o/lbfgs.pt --trials 5")
    Path("c.yaml").write_text(
        "elements: 16\npilots: 5\npaths: 1\nsnr_db: -5\nmethod: random\n"
        "trials: 100\nadaptive: [false, true]"
    )
    run("sweep c.yaml --out s")
    with open("s/results.csv") as file:
        fixed, adaptive = (float(row["median_nmse_db"]) for row in csv.DictReader(file))
    assert adaptive < fixed - 3


def test_misuse_gets_one_line(pattern):
    sounder = Sounder(pattern, 2)
    for call, words in (
        (sounder.estimate, "no readings yet"),
        (lambda: sounder.update([1j, 1j]), "call next first"),
        (lambda: (sounder.next(), sounder.update([1j])), "2 reading"),
        (lambda: design(adaptive=True, antennas=4), "drop adaptive"),
    ):
        with pytest.raises(InputError, match=words):
            call()


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_the_documented_loop_steers_a_mock_board(root, lab):
    """The board answers each !0x command with #OK, and the meter reads its last setting."""
    import tty

    bench, rng = lab.Bench(), np.random.default_rng(7)
    (h,), (direct,) = bench.channels(rng, 1)
    ours, boards = os.openpty()
    tty.setraw(boards)
    settings = []

    def board():
        with open(boards, "r+b", buffering=0) as port:
            while line := re.fullmatch(rb"!0x([0-9A-F]{64})\n", port.readline()):
                settings.append(
                    1
                    - 2.0 * np.unpackbits(np.frombuffer(bytes.fromhex(line[1].decode()), np.uint8))
                )
                port.write(b"#OK\n")

    thread = threading.Thread(target=board, daemon=True)
    thread.start()
    fixed = design(
        pilots=14, method="sweep", receiver="power", units="db", snr_db=-15, **bench.settings()
    )
    irs_torch.save(replace(fixed, policy=Policy(1)), "live.pt")
    with open(ours, "r+b", buffering=0) as port:

        def send(line):
            port.write(line.encode())
            assert port.readline() == b"#OK\n"

        def read():
            return (
                None
                if len(settings) == 3
                else lab.dbm(lab.noisy(rng, np.array(direct + settings[-1] @ h), -15)).item()
            )

        loop = re.search(
            r"<!-- loop -->\n```py\n(.*?)```", (root / "docs/adaptive.md").read_text(), re.DOTALL
        )
        exec(loop[1], {"send": send, "read": read})
        port.write(b"\n")
        thread.join(10)
    assert 8 <= len(settings) <= 16 and lab.loss_db(settings[-1], h, direct) < 1


@pytest.mark.parametrize("receiver", ["power", "coherent"])
def test_in_scatter_it_goes_on_with_the_live_posterior(receiver):
    """Scatter on a half-wavelength line is white, and 16 elements have 32 real unknowns."""
    rng = np.random.default_rng(8)
    fixed = design(16, 40, method="random", bits=1, paths=1, snr_db=20, receiver=receiver)
    sounder, h = Sounder(replace(fixed, policy=Policy(4)), 2), normal(rng, 2, 16)
    while not sounder.done:
        sounder.update(3 + (sounder.next().numpy() * h).sum(1) + 0.1 * normal(rng, 2))
    found, signs = sounder.estimate(), 1 - 2 * np.indices([2] * 16).reshape(16, -1)
    reached = abs(3 + (found.reflection.numpy() * h).sum(1))
    assert (reached > 0.95 * abs(3 + h @ signs).max(1)).all()
    assert (found.loss_db < 0.5).all() and sounder.settled(0.5).all()


def test_a_floor_still_holds_once_a_user_is_live():
    """A reading at the floor is a bound, so what the meter shows below it cannot matter."""
    fixed = design(16, 30, method="random", bits=1, paths=1, receiver="power", units="db")
    h, found = one_path(np.random.default_rng(9), 1, 16), []
    for shown in (-80, -95):
        sounder, floored = Sounder(replace(fixed, policy=Policy(14)), floor=-80), 0
        while not sounder.done:
            dbm = 20 * np.log10(abs(2 + (sounder.next().numpy() * h).sum())) - 90
            floored += dbm <= -80
            sounder.update(dbm if dbm > -80 else shown)
        found.append(sounder.estimate())
    assert floored >= 3 and torch.equal(found[0].channel, found[1].channel)
    assert found[0].loss_db < 0.5 and abs(2 + (found[0].reflection.numpy() * h).sum()) > 10


def test_a_live_user_who_jumps_is_found_again():
    rng = np.random.default_rng(10)
    fixed = design(32, 90, method="random", paths=1, snr_db=20, receiver="power")
    sounder, h = Sounder(replace(fixed, policy=Policy(12))), one_path(rng, 2, 32)
    while not sounder.done:
        now = h[int(sounder.readings >= 30)]
        sounder.update(3 + sounder.next().numpy() @ now + 0.1 * normal(rng, 1))
    found = sounder.estimate()
    assert abs(3 + found.reflection.numpy() @ now) > 0.95 * (3 + abs(now).sum())
    assert found.fitted.shape == (1, 90) and found.outliers[0, :30].all()
