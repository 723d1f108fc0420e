"""A response as a setting. Each test plays commands on a board of its own, by the definition:
place p of a command drives the element wiring[p].
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning, Response

STATES = np.array([1, 0.8j, -0.7j, -0.9])
# No involution, so that a wiring and its inverse differ.
WIRING = np.random.default_rng(0).permutation(16)
FACTORS = np.exp(0.3j * np.sin(np.arange(16))) * (np.arange(16) != 5)
BOARD = Response(STATES, WIRING, FACTORS, elements="4x4", notes=["a note"])
H = irs_torch.Surface(4, 4).response(torch.tensor([0.3, -0.2]).double()).numpy()


def reflected(commands):
    """(elements, ...) from state indices (places, ...), without the factors."""
    found = np.zeros(np.shape(commands), complex)
    found[WIRING] = STATES[np.asarray(commands)]
    return found


def field(commands):
    return 2 + (H * FACTORS) @ reflected(commands)


def commands_in(path):
    return np.loadtxt(path, delimiter=",", ndmin=2).astype(int)


@pytest.fixture(scope="module")
def pattern():
    return irs_torch.design(pilots=12, method="random", paths=1, response=BOARD)


def test_a_saved_response_is_plain_and_opens_as_it_was(root):
    BOARD.save("r.json")
    again, plain = Response.load("r.json"), json.loads(Path("r.json").read_text())
    assert again == BOARD and again.notes == ("a note",) and plain["version"] == 2
    assert plain["wiring"] == WIRING.reshape(4, 4).tolist() and plain["states"][1] == [0, 0.8]
    BOARD.save("r.json")
    with pytest.raises(InputError, match="different result"):
        Response(STATES, elements="4x4").save("r.json")
    first = Response.load(root / "tests/data/response_1.json")
    assert (first.wiring.numpy() == WIRING).all() and np.allclose(first.factors, FACTORS)
    assert np.allclose(first.states, STATES) and first.elements == "4x4"


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16"])
def test_it_opens_as_editors_save_it(codec):
    text = bytes(BOARD).decode().replace("\n", "\r\n").upper().replace("4X4", "4x4")
    Path("r.json").write_bytes(text.encode(codec))
    assert Response.load("r.json") == BOARD


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 3}, "upgrade irs-torch"),
        ({"format": "other"}, "is no response"),
        ({"wiring": [0] * 16}, "each element from 0 to 15 once"),
        ({"wiring": "rows"}, "array of numbers"),
        ({"states": [1, -1]}, "pairs"),
        ({"states": [[2, 0], [0, 1]]}, "passive"),
        ({"factors": [[1, 0]] * 3}, "16 numbers"),
        ({"factors": [[float("nan"), 0]] * 16}, "NaN"),
        ({"elements": "9999999x9999999"}, "elements"),
    ],
)
def test_a_bad_file_gets_one_line(refused, change, words):
    Path("r.json").write_text(json.dumps(json.loads(bytes(BOARD)) | change))
    assert words in refused("design --response r.json")


def test_another_boards_response_is_refused():
    with pytest.raises(InputError, match="4x4 elements, not 2x8"):
        irs_torch.design("2x8", response=BOARD)
    with pytest.raises(InputError, match="4 states, not 2"):
        irs_torch.design(response=BOARD, bits=1)


def test_a_design_remembers_it_and_exports_the_boards_own_commands(pattern):
    irs_torch.save(pattern, "p.pt")
    assert torch.load("p.pt", weights_only=True)["format_version"] == 4
    irs_torch.export(irs_torch.load("p.pt"), "p.csv")
    assert np.allclose(reflected(commands_in("p.csv")), pattern.reflection)
    assert "values=commands" in Path("p.csv").read_text()
    irs_torch.export(pattern, "p.npz")
    for path, variable in (("p.csv", None), ("p.npz", None), ("p.npz", "state_indices")):
        assert torch.equal(irs_torch.load(path, variable=variable).W, pattern.W)


def test_estimate_takes_it_from_the_pattern_or_as_a_setting(pattern):
    y = field(pattern.state_indices)
    np.savetxt("sent.csv", pattern.state_indices, "%d", ",")
    sent = irs_torch.load("sent.csv", elements="4x4", values="states", response=BOARD)
    for found in (
        irs_torch.estimate(y, pattern, 1),
        irs_torch.estimate(y, pattern.W, 1, response=BOARD),
        irs_torch.estimate(y, sent, 1, response=BOARD),
    ):
        assert np.allclose(found.channel, H * FACTORS, atol=1e-3)


def test_a_data_sheets_pattern_is_exported_as_the_nearest_states(run):
    ideal = irs_torch.design("4x4", 6, method="random", bits=2)
    irs_torch.save(ideal, "p.pt"), BOARD.save("r.json")
    assert "played as the board's nearest" in run("export p.pt p.csv --response r.json")
    played = reflected(commands_in("p.csv"))
    assert np.allclose(played / abs(played), ideal.reflection)
    finer = irs_torch.design("4x4", 6, method="random", bits=3)
    with pytest.raises(InputError, match="never rounded"):
        irs_torch.export(finer, "q.csv", response=BOARD)
    with pytest.warns(InputWarning, match="nearest"):
        irs_torch.export(ideal, "q.csv", response="r.json")
    assert Path("q.csv").read_text() == Path("p.csv").read_text()


def test_a_log_holds_commands_and_its_setting_is_one(run):
    commands = np.random.default_rng(1).integers(4, size=(16, 30))
    rows = (f"{''.join(map(str, x))},{20 * np.log10(abs(field(x))):.3f}" for x in commands.T)
    Path("log.csv").write_text("setting,power_db\n" + "\n".join(rows)), BOARD.save("r.json")
    run("estimate log.csv --response r.json --setting best.csv")
    best = 2 + (abs(FACTORS)[:, None] * abs(STATES)).mean(1).sum()
    assert abs(field(commands_in("best.csv")[:, 0])) > 0.85 * best


def test_steer_sends_commands():
    sent = []
    found = irs_torch.steer(
        sent.append, lambda: field(sent[-1]), response=BOARD, receiver="coherent"
    )
    assert sent[-1].dtype == torch.int64 and np.allclose(reflected(sent[-1]), found.reflection)
    assert np.allclose(found.channel, H * FACTORS, atol=0.02)


@pytest.mark.slow
def test_the_commands_log_carries_it_and_resumes_only_with_it(run, refused):
    BOARD.save("r.json")
    line = "steer --simulate clear --elements 4x4 --out o --loss-db 0"
    run(f"{line} --response r.json --readings 20")
    assert "# format = 4" in Path("o/log.csv").read_text()
    assert "differs in" in refused(f"{line} --bits 2")
    assert "Resuming after the 20" in run(f"{line} --response r.json --readings 24")
    run("estimate o/log.csv")
    found = np.load("o/log_estimate.npz")
    assert np.allclose(reflected(found["state_indices"][0]), found["reflection"][0])
    assert found["explained"] > 0.9 and abs(found["channel"][0, 5]) < 1e-9
