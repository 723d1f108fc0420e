import csv
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import irs_torch
from irs_torch import InputError, InputWarning, baseline, compare, evaluate
from irs_torch.cli import main
from irs_torch.experiments.cases import axis_of
from irs_torch.experiments.comparison import Comparison
from irs_torch.plots.scores import sweep_figure

SMALL = {"elements": 12, "paths": 1, "trials": 12, "max_steps": 5}


@pytest.fixture(scope="module")
def curves():
    return compare(["pgm", "random"], ["omp", "ml"], snr_db=[0, 10, 20], **SMALL)


def test_rows_hold_the_scores_of_evaluate(curves):
    assert len(curves.rows) == 12 and curves.axis == "snr_db"
    pattern = irs_torch.design(method="pgm", **SMALL)
    (row,) = (x for x in curves.rows if [*x.values()][:3] == ["pgm", "ml", 10])
    for name, score in evaluate(pattern, estimator="ml", snr_db=10, trials=12).items():
        assert (row[name], row[f"{name}_low"], row[f"{name}_high"]) == score


@pytest.mark.parametrize(
    ("axis", "values"), [("snr_db", [-10, 20]), ("pilots", [5, 7]), ("paths", [1, 2])]
)
def test_a_method_is_designed_afresh_at_each_point(axis, values):
    found = compare(["lbfgs", "pgm"], "omp", **SMALL | {axis: values})
    for index, row in enumerate(found.rows):
        made = irs_torch.design(method=row["pattern"], **SMALL | {axis: row[axis]})
        assert torch.equal(found.replay(index)[0], made.W)


def test_an_axis_of_bits_gives_patterns_of_those_states():
    found = compare("random", "omp", bits=[1, 2, None], **SMALL)
    phases = [len(found.replay(i)[0].angle().round(decimals=6).unique()) for i in range(3)]
    assert phases == [2, 4, 12 * 8]
    ticks = found.plot(ax=Figure().subplots()).get_xticklabels()
    assert [x.get_text() for x in ticks] == ["1", "2", "none"]


def test_all_rows_meet_the_same_channels_and_noise():
    """Alone, 1,100 pilots would be scored in smaller batches than 8, and so on other draws."""
    found = compare(["random", "sweep"], "ls", elements=4, pilots=[8, 1100], trials=300, snr_db=0)
    cases = [found.replay(index) for index in range(4)]
    assert all(torch.equal(truth.channel, cases[0][1].channel) for _, truth, _ in cases)
    noises = [y - irs_torch.observe(W, truth, snr_db=None) for W, truth, y in cases]
    assert torch.allclose(noises[0], noises[1]) and noises[0].var() == pytest.approx(1, rel=0.1)
    W, truth, y = cases[0]
    error = irs_torch.estimate(y, W, estimator="ls").channel - truth.channel
    by_hand = 20 * (error.norm() / truth.channel.norm()).log10()
    assert found.rows[0]["mean_nmse_db"] == pytest.approx(float(by_hand))


def test_patterns_may_be_matrices_files_and_modules_and_a_saved_one_sets_the_world():
    made = irs_torch.design("3x4", 6, method="random", paths=1, angles=(0, 0.5), seed=3)
    irs_torch.save(made, "a.pt")
    module = irs_torch.PhasePattern.from_matrix(made)
    found = compare([made.W.numpy(), Path("a.pt"), made, module, "random"], "omp", trials=8)
    assert [row["pattern"] for row in found.rows] == ["W 1", "a.pt", "random 1", "W 2", "random 2"]
    expected = evaluate(made, estimator="omp", trials=8)["mean_nmse_db"].value
    assert [row["mean_nmse_db"] for row in found.rows[:4]] == pytest.approx([expected] * 4)


def test_the_default_estimator_is_that_of_estimate_and_stays_it_with_too_few_pilots():
    found = compare("random", pilots=[4, 8], trials=4)
    assert [row["estimator"] for row in found.rows] == ["posterior"] * 2
    h = irs_torch.sample_channels(8, 20).channel
    assert compare("random", channels=h, pilots=4, trials=4).rows[0]["estimator"] == "learned"


def test_a_point_that_an_estimator_cannot_run_is_left_out_aloud():
    with pytest.warns(InputWarning, match="omp at pilots=4 is left out: 4 pilot"):
        found = compare("random", ["omp", "lmmse"], pilots=[4, 8], trials=4)
    rows = [(row["estimator"], row["pilots"]) for row in found.rows]
    assert rows == [("lmmse", 4), ("omp", 8), ("lmmse", 8)]
    assert str(found).splitlines()[-1].split()[:3] == ["random", "omp", "-"]


def test_patterns_of_other_sizes_are_scored_with_a_warning():
    with pytest.warns(InputWarning, match="full has 13, random has 6"):
        found = compare({"full": baseline("dft", 12, 13), "random": "random"}, "ls", pilots=6)
    assert [row["pilots"] for row in found.rows] == [13, 6]


@pytest.mark.parametrize(
    ("settings", "score", "beside"),
    [
        ({"receiver": "power", "estimator": "ml"}, "loss_db", set()),
        ({"users": 2, "antennas": 2, "estimator": "ml"}, "sum_rate", {"perfect knowledge"}),
    ],
)
def test_the_default_score_follows_the_world(settings, score, beside):
    found = compare("random", snr_db=[10, 20], **SMALL | settings | {"trials": 2})
    assert found.score == score
    assert beside <= {x.get_label() for x in found.plot(ax=Figure().subplots()).lines}


@pytest.mark.parametrize(
    ("settings", "name", "count"),
    [
        ({"snr_db": np.arange(3), "angles": (0, 0.5)}, "snr_db", 3),
        ({"pilots": range(4, 6), "snr_db": [5], "bs_azimuth": [-9, 9]}, "pilots", 2),
        ({"elements": [16, 32], "shared": ["antennas", "subcarriers"]}, "elements", 2),
        ({"elements": (4, 8), "states": [1, -1], "groups": [0, 1]}, "", 1),
        ({"angles": [(0, 0.5), (0, 1)]}, "angles", 2),
        ({"spacing": torch.tensor([0.25, 0.5, 1])}, "spacing", 3),
        ({"groups": [None, "columns", "columns"]}, "groups", 2),
    ],
)
def test_which_list_is_the_axis(settings, name, count):
    axis = axis_of(settings)
    assert (axis.name, len(axis.points)) == (name, count)


@pytest.mark.parametrize(
    ("patterns", "settings", "words"),
    [
        ("pgm", {"snr_db": [0, 5], "pilots": [4, 8]}, "snr_db and pilots are each a list"),
        ("pgm", {"snr_db": []}, "0 values"),
        ("pgm", {"snr_db": range(10**9)}, "give 1 to 1000"),
        ("pgm", {"snr_db": [0, 400]}, "snr_db must be"),
        ("pgm", {"snr": [0, 5]}, "the nearest is 'snr_db'"),
        ("pgm", {"trials": 0}, "at least 1 trial"),
        ("pgm", {"method": "adam"}, "among the patterns"),
        ("pgm", {"estimator": "ls", "receiver": "power"}, "estimator ls: with a power receiver"),
        ("pgm", {"estimator": torch.nn.Identity}, "an instance"),
        ("pmg", {}, "pattern pmg: this is no file, nor one of pgm"),
        ([], {}, "no patterns"),
        ([baseline("random")], {"pilots": [4, 8]}, "cannot change with pilots"),
        ([baseline("random")], {"bits": [1, 2]}, "cannot change with bits"),
        ([baseline("random")], {"pilots": 12}, "no pattern has 12 pilots"),
        ([baseline("random"), baseline("random", 16)], {}, "has 16 elements, not 32"),
    ],
)
def test_what_cannot_be_compared_is_refused(patterns, settings, words):
    with pytest.raises(InputError, match=words):
        compare(patterns, **settings)


def test_the_figure_has_intervals_and_bounds_and_reads_without_colour(curves):
    ax = Figure().subplots()
    assert curves.plot("mean_nmse_db", ax) is ax
    lines = {x.get_label(): x for x in ax.lines}
    assert len(lines) == 8 and len({x.get_marker() for x in ax.lines[:4]}) == 4
    assert lines["CRB, pgm"].get_marker() == lines["pgm, omp"].get_marker()
    assert lines["pgm, omp"].get_linestyle() != lines["pgm, ml"].get_linestyle()
    own = [x for x in curves.rows if (x["pattern"], x["estimator"]) == ("pgm", "omp")]
    assert list(lines["pgm, omp"].get_ydata()) == [x["mean_nmse_db"] for x in own]
    assert list(lines["CRB, pgm"].get_ydata()) == [x["mean_bound_db"] for x in own]
    bars = [list(x[:, 1]) for x in ax.collections[0].get_segments()]
    assert bars == [[x["mean_nmse_db_low"], x["mean_nmse_db_high"]] for x in own]
    assert [x.get_text() for x in ax.get_legend().get_texts()] == [
        *("pgm, omp", "pgm, ml", "random, omp", "random, ml", "CRB", "LS told the angles")
    ]
    with pytest.raises(InputError, match="score must be one of median_nmse_db"):
        curves.plot("nmse")


def test_saving_keeps_labels_as_text_and_never_replaces_another_result(curves):
    other = compare({r"=$\nonsense{$": "random"}, "omp", **SMALL)
    for _ in range(2):
        other.save("out")
    with pytest.raises(InputError, match="different result"):
        curves.save("out")
    with open("out/curves.csv") as file:
        (row,) = csv.DictReader(file)
    assert row["pattern"] == r"'=$\nonsense{$"
    assert float(row["mean_nmse_db"]) == other.rows[0]["mean_nmse_db"]
    curves.save("out", "outage", overwrite=True)
    pdf = Path("out/curves.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"Type3" not in pdf
    assert Path("out/curves.png").read_bytes().startswith(b"\x89PNG")


def test_curves_pickle_without_the_users_function():
    found = compare("random", lambda y, W: y @ W.T, **SMALL)
    assert pickle.loads(pickle.dumps(found)) == found


def test_a_long_run_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("irs_torch.utils.terminal._IN_LOG", (0, 0))
    compare("random", "omp", snr_db=[0, 5], **SMALL)
    assert "point 1 of 2" in capsys.readouterr().err


def test_the_command_gives_the_same_rows(curves, run, refused):
    flags = "--elements 12 --paths 1 --trials 12 --max-steps 5 --out o"
    printed = run(f"compare pgm random --estimators omp ml --snr-db 0 10 20 {flags}")
    curves.save("python")
    assert str(curves) in printed
    assert Path("o/curves.csv").read_text() == Path("python/curves.csv").read_text()
    assert "different result" in refused(f"compare random {flags}")
    assert "by bits" in run(f"compare random --estimator omp --bits 1 none {flags} --force")
    assert "one axis" in refused("compare pgm --snr-db 0 5 --pilots 4 8")
    assert "--score must be one of" in refused("compare pgm --score nmse")
    assert "pilots must be from 1" in refused("compare pgm --pilots 4 0")


def test_a_sweeps_curve_breaks_where_its_estimator_changes():
    rows = [
        {"method": "pgm", "pilots": pilots, "estimator": name, "median_nmse_db": -pilots}
        for pilots, name in ((4, "lmmse"), (8, "ml"), (12, "ml"))
    ]
    lines = {x.get_label(): x.get_ydata() for x in sweep_figure(rows, ["pilots"]).axes[0].lines}
    assert np.array_equal(lines["pgm, ml"], [np.nan, -8, -12], equal_nan=True)
    assert np.array_equal(lines["pgm, lmmse"], [-4, np.nan, np.nan], equal_nan=True)


def test_a_score_that_will_not_come_is_refused_first(refused, monkeypatch):
    monkeypatch.setattr("irs_torch.experiments.comparison.scored_cases", None)
    assert "--score must be" in refused("compare random --snr-db 0 10 --score loss_db --out o")
    assert not Path("o").exists()


@pytest.mark.parametrize("ending", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_a_stopped_comparison_goes_on_from_its_points(run, monkeypatch, ending):
    line, done = "compare random --estimators omp --snr-db 0 10 20 --trials 5 --out", []
    run(f"{line} whole")
    rows_at = Comparison.rows_at

    def counted(self, index, progress):
        done.append(index)
        if done == [0, 1, 2]:
            raise ending
        return rows_at(self, index, progress)

    monkeypatch.setattr(Comparison, "rows_at", counted)
    assert main(f"{line} o".split())
    run(f"{line} o")
    assert done == [0, 1, 2, 2]
    assert Path("o/curves.csv").read_bytes() == Path("whole/curves.csv").read_bytes()


@pytest.mark.slow
def test_two_processes_draw_the_same_curves(run):
    line = "compare pgm random --elements 8 --pilots 4 --paths 1 --snr-db 0 10 20 --trials 9 --out"
    run(f"{line} one"), run(f"{line} two --devices 2")
    assert Path("one/curves.csv").read_bytes() == Path("two/curves.csv").read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="only there may a name be any bytes")
def test_a_file_with_a_latin_1_name_gets_its_figure(monkeypatch):
    irs_torch.save(irs_torch.baseline("random"), name := os.fsdecode(b"f\xfcr.pt"))
    compare(name, "omp", snr_db=[0, 9], trials=3).save("o")
    assert "f\ufffdr.pt" in Path("o/curves.csv").read_text()
