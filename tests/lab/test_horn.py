"""A horn-fed bench that is built from positions: its feed, its wiring, its beams."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, Response, codebook, radiation
from irs_torch.config.keywords import settings_from
from irs_torch.experiments.setup import set_up


@pytest.fixture
def horn(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "benchmarks")
    from parts import horn

    return horn


def places(bench):
    return {"bs_azimuth": 25, "bs_distance": bench.metres, "bs_taper": 8, "user_distance": 3}


@pytest.mark.parametrize(("side", "metres", "bits"), [(16, 0.45, 1), (20, 0.3, 2), (12, 1.5, 3)])
def test_beams_and_their_pattern_are_those_of_the_positions(horn, side, metres, bits):
    bench, directions = horn.HornBench(side, metres, bits, 0), [(-35, 0), (8, 0), (20, 12)]
    beams = codebook(*zip(*directions, strict=True), **bench.told, **places(bench))
    for index, (azimuth, elevation) in enumerate(directions):
        bench.move(azimuth, elevation, walls=0)
        setting, turns = beams.reflection[:, index].numpy(), np.exp(0.02j * np.arange(315))
        aligned = (turns[:, None, None] * bench.h[:, None] * bench.states).real.argmax(2)
        assert (
            abs(setting @ bench.h) > 10 ** (-0.1 / 20) * abs(bench.states[aligned] @ bench.h).max()
        )
        cut = azimuth + np.arange(-14, 14.1, 0.25)
        true = [setting @ (bench.feed * bench.wave(horn.point(x, elevation, 3))) for x in cut]
        # The package's elements radiate alike in all directions.
        true = 20 * np.log10(np.abs(true)) - 10 * np.log10(np.cos(np.radians(cut)))
        ours = 10 * radiation(beams, cut, elevation)[:, index].log10().numpy()
        true, ours = true - true.max(), ours - ours.max()
        is_peak = (true > np.roll(true, 1)) & (true > np.roll(true, -1)) & (true > -25)
        assert abs(true - ours)[is_peak | (true > -10)].max() < 1


def test_radiation_is_the_array_factor():
    angles = torch.linspace(-80, 80, 30).double()
    phase = torch.pi * (angles.deg2rad().sin() + 0.5)
    expected = ((4 * phase).sin() / (phase / 2).sin()) ** 2
    assert torch.allclose(radiation(torch.ones(8), angles, bs_azimuth=30), expected)
    assert radiation(codebook(10, elements=8), 10).item() == pytest.approx(64)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: codebook(100), "-90 to 90"),
        (lambda: codebook([1, 2, 3], [1, 2]), "differ in shape"),
        (lambda: codebook(0, bs_azimuth=(0, 10)), "one point"),
        (lambda: codebook(0, bs_taper=8), "add bs_distance"),
        (lambda: radiation(torch.ones(8), 0, elements=9), "one size"),
        (lambda: irs_torch.steer(print, print, elements=8, sends="indices"), "give bits"),
        (lambda: Response([1, -1], elements=4, feed={"distance": 3}), "feed must have"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_the_command_writes_a_wired_boards_commands(run, horn):
    bench = horn.HornBench(16, 0.5, 1, 0, serpentine=True)
    Response([1, -1], bench.wiring, elements="16x16").save("r.json")
    flags = "--pitch-mm 25 --frequency-ghz 5.8 --bs-azimuth 25 --bs-distance 0.5 --bs-taper 8"
    run(f"codebook --azimuths -30 10 --response r.json {flags} --user-distance 3 --out o")
    peaks = [float(x["peak_deg"]) for x in csv.DictReader(Path("o/beams.csv").read_text().split())]
    assert peaks == pytest.approx([-30, 10], abs=0.5) and Path("o/beams.png").exists()
    for command, azimuth in zip(
        irs_torch.load("o/codebook.pt").state_indices.T, peaks, strict=True
    ):
        bench.move(azimuth, 0, walls=0)
        bench.send(command)
        assert abs(bench.setting @ bench.h) > 0.55 * abs(bench.h).sum()


@pytest.mark.parametrize("taper", [8, None])
def test_one_user_under_a_tapered_feed_is_one_path(horn, taper):
    bench = horn.HornBench(16, 0.45, 2, 0)
    bench.move(37, 0, 2.6, walls=0)
    W = irs_torch.baseline("random", "16x16", 48)
    y = bench.h @ W.numpy().conj() + 0.03 * bench.rng.normal(size=(48, 2)) @ [1, 1j]
    told = places(bench) | {"bs_taper": taper, "user_distance": (1, 4), "user_azimuth": (-60, 60)}
    found = irs_torch.estimate(y, W, **bench.told | {"bits": None}, **told)
    assert (found.paths.item(), found.trusted.item()) == (1, True)
    assert found.azimuth_deg.item() == pytest.approx(37, abs=0.5)


def test_a_tapers_slopes_are_its_derivatives():
    told = {"frequency_ghz": 5.8, "spacing": 0.5, "bs_distance": (0.3, 0.6), "bs_azimuth": (10, 30)}
    waves = set_up(torch.ones(36, 1), settings_from(told), "6x6").world.prior.waves
    params = torch.tensor([0.5, 0.1, 2.4, 1.2, 0.7], dtype=torch.float64)
    slopes = torch.func.jacfwd(lambda x: torch.view_as_real(waves.response(x)))(params)
    assert torch.allclose(torch.view_as_real(waves.stacked(params)[1:]), slopes.permute(2, 0, 1))


def test_a_horn_nearer_than_the_boards_corners_is_steered(horn):
    bench = horn.HornBench(20, 0.35, 1, 3)
    told = places(bench) | {"user_azimuth": (-45, 45), "user_elevation": (-15, 15)}
    irs_torch.steer(bench.send, bench.read, readings=60, sends="indices", **bench.told, **told)
    assert bench.loss_db() < 1


@pytest.mark.parametrize(
    ("metres", "bits", "serpentine"),
    [
        (0.45, 1, False),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(0.3, 2, True), (1, 4, True)]),
    ],
)
def test_characterize_finds_the_wiring_and_keeps_the_feed(horn, metres, bits, serpentine):
    bench = horn.HornBench(16, metres, bits, 7, serpentine)
    found = irs_torch.characterize(bench.send, bench.read, readings=240, **bench.told)
    assert bench.misplaced(found.wiring) == 0 and any(x.startswith("Feed") for x in found.notes)
    assert found.feed.distance * horn.WAVELENGTH == pytest.approx(
        1 / (1 / metres + 1 / 3), rel=0.15
    )
    found.save("r.json")
    assert Response.load("r.json") == found
    bench.move(-20, 5)
    irs_torch.steer(bench.send, bench.read, readings=40, loss_db=0, response="r.json", **bench.told)
    assert bench.loss_db() < 1.2


def test_a_stated_feed_takes_the_place_of_a_responses(root):
    response = Response.load(root / "tests/data/response_2.json")
    assert json.loads(bytes(response))["feed"]["taper"] == 8
    bare = Response(response.states, response.wiring, response.factors, elements=response.elements)
    far, near = {"spacing": 0.5, "frequency_ghz": 5.8}, {"bs_distance": 0.2}
    for told, is_same in ((far, False), (far | near, True)):
        first, second = (codebook(10, response=x, **told).calibration for x in (response, bare))
        assert torch.equal(first, second) == is_same


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_steer_does_not_blame_the_board_for_a_close_horn(horn, seed):
    bench = horn.HornBench(16, 0.45, 1, seed)
    with warnings.catch_warnings(record=True, action="always") as notes:
        irs_torch.steer(bench.send, bench.read, sends="indices", **bench.told)
    assert not any("characterize" in str(x.message) for x in notes) and bench.loss_db() < 1.5


@pytest.mark.parametrize("at", [5, pytest.param(70, marks=pytest.mark.slow)])
def test_characterize_sets_a_burst_aside(horn, at):
    bench = horn.HornBench(8, 0.8, 2, at)
    bench.bursts = {at: 20}
    found = irs_torch.characterize(bench.send, bench.read, readings=100, **bench.told)
    turned = (found.states.numpy(), found.states.numpy().conj())
    assert min(abs(x - bench.states).max() for x in turned) < 0.25


def test_one_send_serves_with_and_without_a_response():
    h, board, nominal = (
        torch.exp(0.3j * torch.pi * torch.arange(16)),
        [],
        torch.tensor([1, 1j, -1, -1j]),
    )
    response = Response([1, 0.8j, -0.9, -1j], torch.arange(16).flip(0), elements=16)

    def send_coefficients(setting):
        board.append((setting[:, None] - nominal).abs().lt(1e-6).nonzero()[:, 1])

    def read():
        return 3 + response.states[board[-1]].flip(0) @ (h + 0j).cdouble()

    ends = []
    for send, sends in ((board.append, None), (send_coefficients, "coefficients")):
        irs_torch.steer(
            send, read, response=response, receiver="coherent", sends=sends, readings=20
        )
        ends.append(board[-1])
    assert torch.equal(*ends) and read().abs() > 15
    irs_torch.steer(
        board.append, read, elements=16, bits=2, receiver="coherent", sends="indices", readings=20
    )
    assert board[-1].dtype == torch.int64


def test_simulate_plays_the_horn(run):
    assert "Simulated truth" in run("steer --simulate horn --readings 40 --out o")
    assert "bs_distance" not in Path("o/log.csv").read_text()
