import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch.cli import design as design_command
from irs_torch.cli import main

QUICK = "design --trials 8 --max-steps 5"


def table(path):
    with open(path) as file:
        return {row["pattern"]: row for row in csv.DictReader(file)}


def test_default_run_saves_everything_and_is_what_the_readme_shows(run, root):
    printed = run("design")
    (folder,) = Path("checkpoints").iterdir()
    names = {"pgm.pt", "adam.pt", "lbfgs.pt", "results.csv", "comparison.png", "settings.json"}
    assert {path.name for path in folder.iterdir()} == names
    rows = table(folder / "results.csv")
    assert min(rows, key=lambda name: float(rows[name]["median_nmse_db"])) == "lbfgs"
    assert "lbfgs (recommended)" in printed and "Note" not in printed
    shown = next(x for x in (root / "README.md").read_text().splitlines() if x.startswith("pgm "))
    assert float(shown.split()[2]) == pytest.approx(float(rows["pgm"]["median_nmse_db"]), abs=0.2)


@pytest.mark.parametrize(
    "flags",
    [
        "--pilots 1",
        "--elements 8 --pilots 8",
        "--elements 4 --pilots 9",
        "--pilots 5 --paths 2",
        "--elements 2 --pilots 2",
        "--elements 2 --pilots 3 --paths 1",
        "--beta 0.3",
        "--angles -1e-3 1e-3",
        "--angles 0.9 1.2 --init on-off",
        "--snr-db 300",
        "--snr-db -100",
        "--elements 6x1 --user-elevation -10 30",
        "--elements 3x4 --pitch-mm 20 13 --frequency-ghz 5.5 --user-azimuth -30 30 --bs-azimuth 20",
        "--elements 3x4 --bits 2 --objective channel --paths 1",
    ],
)
def test_edge_cases_work(run, brief, flags):
    assert "nan" not in run(f"{QUICK} {flags} --out o").lower()
    pattern = irs_torch.load("o/lbfgs.pt")
    assert (pattern.W.abs() ** 2 - pattern.settings["beta"]).abs().max() < 1e-12
    assert float(table("o/results.csv")["lbfgs"]["floor_gap_db"]) >= 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--pilots 0", "pilots must be"),
        ("--elements 1", "elements must be"),
        ("--elements 99999999", "16384"),
        ("--elements 16384 --pilots 4096", "limit"),
        ("--elements 4y4", "ROWSxCOLUMNS"),
        ("--angles 0.5 -0.5", "low to high"),
        ("--snr-db nan", "snr_db"),
        ("--beta 2", "beta"),
        ("--method sgd", "pgm, adam"),
        ("--device nowhere", "use cpu"),
        ("--pilots many", "invalid int"),
        ("--init missing.npy", "not a file"),
        ("--init cut.npy", "cut short"),
        ("--init small.npy", "32 elements"),
        ("--init narrow.npy", "32 x 8"),
        ("--pitch-mm 20", "frequency_ghz"),
        ("--angles 0 1 --user-azimuth 0 30", "only one"),
        ("--objective site", "needs a site"),
        ("--out cut.npy/below", "not a folder"),
    ],
)
def test_bad_input_gets_one_line(refused, flags, words):
    np.save("small.npy", np.ones((5, 3), complex))
    np.save("narrow.npy", np.ones((32, 3), complex))
    Path("cut.npy").write_bytes(Path("narrow.npy").read_bytes()[:200])
    assert words in refused(f"design {flags}")
    assert not Path("checkpoints").exists()


def test_init_from_files_starts_at_that_pattern(run, pgm):
    irs_torch.save(pgm, "start.pt")
    np.save("start.npy", pgm.W.numpy())
    for name in ("pt", "npy"):
        run(f"{QUICK} --method adam --init start.{name} --out {name}")
        start = irs_torch.load(f"{name}/adam.pt").history[0]
        assert start == pytest.approx(pgm.history[-1].item(), rel=1e-9)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--init dft-spaced --step-size 0.5", "did not move"),
        ("--angles -0.9 0.9 --look-angles 32", "--look-angles"),
    ],
)
def test_poor_runs_are_pointed_out(run, flags, words):
    assert words in run(f"design --method pgm --trials 0 {flags}")


def test_a_folder_keeps_its_result(run, refused):
    line = f"{QUICK} --method pgm --out o"
    run(line)
    W = irs_torch.load("o/pgm.pt").W
    run(line)
    assert "--force" in refused(f"{line} --seed 1")
    assert torch.equal(irs_torch.load("o/pgm.pt").W, W)
    run(f"{line} --seed 1 --force")
    assert not torch.equal(irs_torch.load("o/pgm.pt").W, W)


def test_help_errors_and_designs_leave_lightning_alone(environment):
    script = """
import contextlib, sys, irs_torch.cli
with contextlib.suppress(SystemExit):
    irs_torch.cli.main(["design", "--help"])
assert irs_torch.cli.main(["design", "--pilots", "0"]) == 2
assert not {"lightning", "matplotlib"} & sys.modules.keys()
assert irs_torch.cli.main(["design", "--method", "pgm", "--trials", "0"]) == 0
assert "lightning" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_site_pattern_estimates_without_the_site_file(run, street):
    irs_torch.save_site(street.subset(torch.arange(40)), "site.csv")
    flags = "--site site.csv --estimator mixture"
    printed = run(f"design {flags} --elements 12 --pilots 6 --trials 40 --max-steps 20 --out o")
    assert "20 others" in printed and "fitted to all 40 users" in printed
    assert {"pilots.png", "coverage.png"} <= {path.name for path in Path("o").iterdir()}
    assert "optimistic" in run(f"evaluate o/lbfgs.pt {flags} --trials 20")
    pattern = irs_torch.load("o/lbfgs.pt")
    assert pattern.scores["mean_nmse_db"] == float(table("o/results.csv")["lbfgs"]["mean_nmse_db"])
    # Real receivers have units of their own, and a far stronger direct path.
    h = 1e-6 * street.channels(pattern.surface)[40:]
    np.save("y.npy", (1e-2 + h @ pattern.W.conj()).numpy())
    run(f"estimate o/lbfgs.pt y.npy {flags} --out with.npz")
    Path("site.csv").unlink()
    run("estimate o/lbfgs.pt y.npy")
    found = np.load("y_estimate.npz")["channel"]
    unscaled, linear = (
        1e-6 * irs_torch.estimate(1e6 * h @ pattern.W.conj(), pattern, estimator=name).channel
        for name in ("mixture", "lmmse")
    )
    assert np.allclose(found, unscaled, atol=1e-12) and (unscaled - h).norm() < (linear - h).norm()
    assert np.allclose(found, np.load("with.npz")["channel"], atol=1e-12)


def test_a_design_that_is_beaten_says_by_what(capsys):
    flags = "--angles 0 0.2 --method lbfgs --init dft-spaced --max-steps 1 --paths 1 --trials 200"
    assert main(["design", *flags.split(), "--out", "run"]) == 0
    printed = capsys.readouterr().out
    assert "(recommended)" not in printed and "scores better than lbfgs here" in printed
    assert "or --method sweep" in printed


@pytest.mark.parametrize("winner", ["paper-pgm", "lbfgs rounded", "greedy flips"])
def test_only_a_method_is_suggested_as_one(winner):
    note = design_command._beaten_by(winner)
    assert winner in note and "--method" not in note
