"""Programs and files made for the release b5cb9d5 keep working. Its code wrote the data here."""

import importlib.util
import json
from pathlib import Path

import pytest
import torch

import irs_torch

HERE = Path(__file__).parent
RELEASE = json.loads((HERE / "b5cb9d5.json").read_text())
spec = importlib.util.spec_from_file_location("record", HERE / "record.py")
record = importlib.util.module_from_spec(spec)
spec.loader.exec_module(record)


@pytest.mark.parametrize("name", RELEASE["arguments"])
def test_arguments_keep_their_places_and_defaults(name):
    old, new = RELEASE["arguments"][name], record.arguments(record.public()[name])
    assert {key: new.get(key) for key in old} == old
    placed = [key for key, (kind, _) in old.items() if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(new)[: len(placed)] == placed
    assert all(new[key][1] or new[key][0] == "VAR_KEYWORD" for key in new.keys() - old.keys())


def test_results_keep_their_attributes(street):
    pattern = irs_torch.design(8, 5, method="random", bits=1, paths=1)
    truth = irs_torch.sample_channels(pattern.surface, 2)
    expected = [
        (
            pattern,
            "W reflection beta surface sector states state_indices estimator method objective "
            "settings history steps seconds stop scores",
        ),
        (pattern.sector, "ranges"),
        (pattern.states, "values"),
        (pattern.surface, "rows columns spacing elements"),
        (truth, "channel direct angles gains"),
        (
            irs_torch.estimate(irs_torch.observe(pattern, truth, snr_db=5), pattern),
            "angles gains paths direct channel reflection",
        ),
        (irs_torch.evaluate(pattern, trials=2)["outage"], "value low high"),
        (irs_torch.bayesian_crb(pattern), "angles gains direct gain_information"),
        (irs_torch.conditional_crb(pattern, 0.1, 1), "angles gains direct channel identifiable"),
        (irs_torch.PhasePattern(4, 2), "phases"),
        (street, "users dropped_paths dropped_users"),
        (irs_torch.experiments.DesignModule(), "pattern"),
    ]
    assert not [name for x, names in expected for name in names.split() if not hasattr(x, name)]
    assert issubclass(irs_torch.InputError, ValueError)


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_flags_take_the_same_words(command):
    assert RELEASE["flags"][command].items() <= record.flags(command).items()


def test_design_flags_are_keywords():
    names = {flag[2:].replace("-", "_") for flag in RELEASE["flags"]["design"]}
    unset = dict.fromkeys(names - {"out", "force", "elements", "pilots", "method"})
    pattern = irs_torch.design(method="random", **unset)
    assert "floor_gap_db" in irs_torch.evaluate(pattern, **unset | {"trials": 0})


def test_commands_write_the_same_files_with_the_same_names_inside():
    """Folders and sweep jobs are named by digests, so this pins the recorded settings too."""
    found = record.written_files()
    for name, inside in RELEASE["files"].items():
        assert found[name][: len(inside)] == inside, name


@pytest.mark.parametrize("name", ["states", "site"])
def test_saved_patterns_open_whole_and_estimate_as_they_did(name):
    plain = torch.load(HERE / f"{name}.pt", weights_only=True)
    pattern = irs_torch.load(HERE / f"{name}.pt")
    irs_torch.save(pattern, "again.pt")
    assert repr(torch.load("again.pt", weights_only=True)) == repr(plain)
    y, channel = torch.load(HERE / "results.pt", weights_only=True)[name]
    assert torch.allclose(irs_torch.estimate(y, pattern).channel, channel, atol=1e-6)


@pytest.mark.parametrize("case", range(3))
def test_pgm_gives_the_same_matrix(case):
    settings, W = torch.load(HERE / "results.pt", weights_only=True)["pgm"][case]
    assert torch.allclose(irs_torch.design(method="pgm", **settings).W, W, atol=1e-7)
