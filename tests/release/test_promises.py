"""Programs and files made for each release keep working. Its own code wrote the data here."""

import importlib.util
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
# Estimators may improve, so a result may move by this share: the noise of the pinned readings.
DRIFT = 0.01
spec = importlib.util.spec_from_file_location("record", HERE / "record.py")
record = importlib.util.module_from_spec(spec)
spec.loader.exec_module(record)


def pinned(part):
    return [(commit, name) for commit, release in RELEASES.items() for name in release[part]]


@pytest.mark.parametrize(("commit", "name"), pinned("arguments"))
def test_arguments_keep_their_places_and_defaults(commit, name):
    old, new = RELEASES[commit]["arguments"][name], record.arguments(record.public()[name])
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
            "settings history steps seconds stop scores opening calibration groups",
        ),
        (pattern.sector, "ranges"),
        (pattern.states, "values"),
        (pattern.surface, "rows columns spacing elements"),
        (truth, "channel direct angles gains distances bs_angles delays"),
        (
            irs_torch.estimate(irs_torch.observe(pattern, truth, snr_db=5), pattern),
            "angles gains paths direct channel reflection explained trusted fitted azimuth_deg "
            "elevation_deg distance_m bs_angles delays delays_s combiner loss_db scatter outliers",
        ),
        (irs_torch.beamform(truth.channel[:, None], power_db=0), "reflection precoder rates"),
        (irs_torch.design(8, 5, method="random", groups="1x2").groups, "numbers"),
        (irs_torch.evaluate(pattern, trials=2)["outage"], "value low high"),
        (irs_torch.bayesian_crb(pattern), "angles gains direct gain_information"),
        (
            irs_torch.conditional_crb(pattern, 0.1, 1),
            "angles gains direct channel identifiable curvatures bs_angles delays",
        ),
        (irs_torch.Sounder(pattern), "done readings"),
        (irs_torch.PhasePattern(4, 2), "phases"),
        (street, "users delay_s dropped_paths dropped_users"),
        (irs_torch.experiments.DesignModule(), "pattern"),
    ]
    assert not [name for x, names in expected for name in names.split() if not hasattr(x, name)]
    assert issubclass(irs_torch.InputError, ValueError)
    assert issubclass(irs_torch.InputWarning, UserWarning)


@pytest.mark.parametrize(("commit", "command"), pinned("flags"))
def test_flags_take_the_same_words(commit, command):
    assert RELEASES[commit]["flags"][command].items() <= record.flags(command).items()


@pytest.mark.parametrize("commit", RELEASES)
def test_design_flags_are_keywords(commit):
    names = {flag[2:].replace("-", "_") for flag in RELEASES[commit]["flags"]["design"]}
    unset = dict.fromkeys(names - {"out", "force", "elements", "pilots", "method"})
    pattern = irs_torch.design(method="random", **unset)
    assert "floor_gap_db" in irs_torch.evaluate(pattern, **unset | {"trials": 0})


def test_commands_write_the_same_files_with_the_same_names_inside(brief):
    """A sweep's jobs are named by digests of their settings, and other folders may be renamed."""

    def unnamed(path):
        return re.sub(r"_[0-9a-f]{6,8}/", "/", path)

    found = {unnamed(name): x for name, x in record.written_files().items()}
    for commit, name in pinned("files"):
        inside = RELEASES[commit]["files"][name]
        assert set(inside) <= set(found[unnamed(name)]), (commit, name)


def reopened(path):
    """The pattern, once it is shown that saving it again loses nothing."""
    pattern = irs_torch.load(path)
    irs_torch.save(pattern, "again.pt")
    again, plain = (torch.load(x, weights_only=True) for x in ("again.pt", path))
    # A site's zones also become a mixture, which tests/io checks. Other new keys are empty.
    added = {k for k in again.keys() - plain.keys() if again[k] is not None}
    assert added <= ({"mixture"} if plain["site_model"] else set())
    again = {k: again[k] for k in plain} | {"format_version": plain["format_version"]}
    assert repr(again) == repr(plain)
    return pattern


@pytest.mark.parametrize("name", ["states", "site"])
def test_first_patterns_open_whole_and_estimate_as_they_did(name):
    pattern = reopened(HERE / f"b5cb9d5/{name}.pt")
    y, channel = torch.load(HERE / "b5cb9d5/results.pt", weights_only=True)[name]
    found = irs_torch.estimate(y, pattern, estimator=pattern.estimator)
    assert (found.channel - channel).norm() < DRIFT * channel.norm()


@pytest.mark.parametrize(
    ("commit", "kind"),
    [(x, kind) for x in RELEASES for kind in record.KINDS if (HERE / x / f"{kind}.pt").exists()],
)
def test_later_patterns_open_whole_and_estimate_as_they_did(commit, kind):
    pattern = reopened(HERE / f"{commit}/{kind}.pt")
    y, _, channel = torch.load(HERE / f"{commit}/results.pt", weights_only=True)[kind]
    found = irs_torch.estimate(y, pattern, 1, estimator=pattern.estimator)
    assert (found.channel - channel).norm() < DRIFT * channel.norm()
    # Where ml was only the default, today's takes its place, and is as near at this SNR.
    default = irs_torch.estimate(y, pattern, 1)
    assert (
        default.loss_db.shape == (4,) and (default.channel - channel).norm() < 0.1 * channel.norm()
    )


@pytest.mark.parametrize("commit", ["dc32310", "ed9e464"])
def test_a_released_log_opens_whole_and_resumes(run, commit):
    Path("steered").mkdir()
    for name in ("log.csv", "setting.csv"):
        shutil.copy(HERE / commit / name, "steered")
    before = Path("steered/log.csv").read_text()
    run("estimate steered/log.csv")
    old, new = (np.load(x / "log_estimate.npz") for x in (HERE / commit, Path("steered")))
    assert {k: x.shape[:1] for k, x in old.items()}.items() <= {
        k: x.shape[:1] for k, x in new.items()
    }.items()
    assert new["fitted"].shape == old["fitted"].shape
    # As amplitudes, since a reading in a null says little in dB.
    amplitudes = [10 ** (x["fitted"] / 20) for x in (new, old)]
    assert abs(amplitudes[0] - amplitudes[1]).max() < 0.03 * amplitudes[1].max()
    assert (new["state_indices"] == old["state_indices"]).mean() > 0.9
    line = "steer --simulate clear --elements 6x6 --bits 1 --readings 40 --out steered"
    assert f"Resuming after the {old['fitted'].size} readings" in run(line)
    assert Path("steered/log.csv").read_text().startswith(before)


def test_a_released_response_and_hop_open_whole(run):
    stored = json.loads((HERE / "ed9e464/response.json").read_text())
    pattern = irs_torch.design(pilots=4, method="random", response=HERE / "ed9e464/response.json")
    assert pattern.surface.elements == 36 and len(pattern.states.values) == len(stored["states"])
    hop = irs_torch.design(8, 4, method="random", hop=HERE / "ed9e464/both.npz").hop.hop
    assert np.allclose(hop, np.load(HERE / "ed9e464/both.npz")["hop"].reshape(hop.shape))


@pytest.mark.parametrize("commit", ["470e860", "dc32310", "ed9e464"])
def test_a_released_adaptive_pattern_still_adapts(commit):
    pattern = irs_torch.load(HERE / f"{commit}/adaptive.pt")
    _, truth, _ = torch.load(HERE / f"{commit}/results.pt", weights_only=True)["adaptive"]
    sounder, played = irs_torch.Sounder(pattern, len(truth), snr_db=20), []
    while not sounder.done:
        played.append(sounder.next())
        sounder.update((played[-1] * truth).sum(-1))
    assert pattern.opening < len(played) and not torch.allclose(played[-1][0], played[-1][1])
    assert (sounder.estimate().channel - truth).norm() < 0.05 * truth.norm()


@pytest.mark.parametrize("case", range(3))
def test_pgm_gives_the_same_matrix(case):
    settings, W = torch.load(HERE / "b5cb9d5/results.pt", weights_only=True)["pgm"][case]
    assert torch.allclose(irs_torch.design(method="pgm", **settings).W, W, atol=1e-7)
