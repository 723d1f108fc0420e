import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch

CELL = "--elements 8 --pilots 4 --paths 1 --antennas 2 --users 2 --power-db -5 --max-steps 3"


def rows(path):
    with Path(path).open() as file:
        return {row.get("pattern") or row.get("pilots"): row for row in csv.DictReader(file)}


def test_the_tables_set_rates_beside_their_references(run, brief):
    printed = run(
        f"design {CELL} --goal min_rate --block-length 40 --trials 6 --objective channel --out o"
    )
    assert "for the lowest rate" in printed and "40 symbols, less 8 for" in printed
    table = rows("o/results.csv")
    ours = {k: float(x) for k, x in table["lbfgs"].items() if k.endswith("rate")}
    assert ours["net_rate"] == pytest.approx(0.8 * ours["min_rate"])
    for row, column in (
        ("perfect knowledge", "perfect"),
        ("no surface", "no_surface"),
        ("random", "random"),
    ):
        assert float(table[row]["min_rate"]) == ours[f"{column}_rate"] and row in printed
    assert "perfect knowledge" in run("evaluate o/lbfgs.pt --trials 6 --out e")
    assert rows("e/results.csv")["lbfgs.pt"]["min_rate"] == table["lbfgs"]["min_rate"]


def test_a_sweep_reports_rates_at_a_site_with_one_bit(run, street):
    irs_torch.save_site(street.subset(torch.arange(16)), "s.csv")
    Path("c.yaml").write_text(
        "site: s.csv\nelements: 4x4\nbits: 1\nantennas: 2\nusers: 4\npilots: [6]\n"
        "power_db: 0\ntrials: 2\nmax_steps: 3"
    )
    run("sweep c.yaml --out o")
    row = {k: float(x) for k, x in rows("o/results.csv")["6"].items() if k.endswith("rate")}
    assert row["no_surface_rate"] < row["net_rate"] < row["sum_rate"] < row["perfect_rate"] + 0.1


def test_a_sector_trains_for_the_rate_where_the_pilots_are_too_few_for_its_paths():
    case = {"antennas": 2, "users": 2, "power_db": -5, "angles": (0, 0.4), "max_steps": 30}
    pattern = irs_torch.design(16, 2, paths=2, snr_db=-5, **case)
    scores = irs_torch.evaluate(pattern, trials=40)
    assert scores["sum_rate"].value > scores["random_rate"].value + 0.3
    assert pattern.estimator == "posterior" and pattern.mixture is None
    with pytest.warns(irs_torch.InputWarning, match="hybrid objective is used as it is"):
        irs_torch.design(16, 2, method="pgm", **case)


@pytest.fixture
def readings(generator):
    pattern = irs_torch.design(16, 6, method="random", bits=1, antennas=3)
    truth = irs_torch.sample_channels(pattern, 3, paths=1, generator=generator)
    irs_torch.save(pattern, "p.pt")
    np.save("y.npy", irs_torch.observe(pattern, truth, snr_db=20, generator=generator).numpy())
    return truth.channel.numpy()[None], truth.direct.numpy()[None]


def test_estimate_offers_one_setting_for_a_file_of_users(run, peer, readings):
    line = "estimate p.pt y.npy --axes users antennas pilots --paths 1"
    assert "One setting" not in run(line) and not Path("y_estimate_beams.npz").exists()
    printed = run(f"{line} --power-db 0 --goal min_rate --avoid 2 --setting all.npy")
    assert "2 (avoided)" in printed and "for the lowest rate" in printed
    saved = np.load("y_estimate_beams.npz")
    true = peer.rates(*readings, saved["reflection"][None], saved["precoder"][None])[0]
    assert np.allclose(true, saved["rates"], atol=0.4) and true[:2].min() > 3
    assert np.array_equal(1 - 2 * saved["state_indices"], saved["reflection"])
    assert np.array_equal(np.load("all.npy").ravel(), saved["reflection"])
    run(f"{line} --power-db 0 --estimator ml --out table.csv")
    assert "precoder_2_2_im" in Path("table_beams.csv").read_text()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--avoid 1", "give --power-db"),
        ("--power-db 0 --avoid 3", "from 0 to 2"),
        ("--power-db 0 --weights 1 2", "3 numbers"),
    ],
)
def test_estimate_refuses_before_it_writes(refused, readings, flags, words):
    assert words in refused(f"estimate p.pt y.npy --axes users antennas pilots {flags}")
    assert not list(Path().glob("y_estimate*"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--goal sum_rate", "give their number"),
        ("--power-db 3", "give their number"),
        ("--users 2 --subcarriers 4", "one precoder"),
        ("--users 2 --antennas 2 --receiver power", "complex readings"),
        ("--users 2 --adaptive", "cannot adapt"),
        ("--users 64 --antennas 256 --elements 128", "past the limit"),
    ],
)
def test_design_refuses_what_cannot_be_served(refused, flags, words):
    assert words in refused(f"design {flags}")


def test_one_file_brings_the_channels_their_antennas_and_their_direct_paths(run, refused, peer):
    h, d = peer.cell(20, 1, 0)
    np.savez("ex.npz", channels=h[:, 0, :2, :8], direct_gains=0 * d[:, 0, :2])
    flags = "--channels ex.npz --trials 2"
    printed = run(f"design {flags} --users 2 --pilots 2 --power-db 40 --method random --out o")
    assert "8 elements" in printed and "2 antennas" in printed
    assert float(rows("o/results.csv")["no surface"]["sum_rate"]) == 0
    assert "examples' units" in refused("evaluate o/random.pt")
