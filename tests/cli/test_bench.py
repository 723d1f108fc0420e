import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch


def rows(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_a_column_of_dbm_becomes_the_boards_line(run, lab):
    bench = lab.Bench()
    pattern = irs_torch.design(pilots=24, method="random", receiver="power", **bench.settings())
    irs_torch.save(pattern, "p.pt")
    h = lab.hop(-20, 0, 1.5) * lab.hop(25, -5, 2)
    np.savetxt("y.csv", lab.dbm(20j + h @ pattern.reflection.numpy()), "%.1f")
    printed = run("estimate p.pt y.csv --units db --setting best.txt")
    line = Path("best.txt").read_text()
    bits = np.unpackbits(np.frombuffer(bytes.fromhex(line[3:]), np.uint8))
    assert line in printed
    assert lab.loss_db(1 - 2.0 * bits, h, 20j) < 0.02
    assert "25.0" in printed and "yes" in printed and "Note" not in printed
    run("estimate p.pt y.csv --units db --setting best.csv")
    assert np.array_equal(np.loadtxt("best.csv", delimiter=","), bits)
    assert np.array_equal(np.load("y_estimate.npz")["state_indices"][0], bits)
    assert Path("y_estimate.npz.png").read_bytes().startswith(b"\x89PNG")


def test_tables_lead_with_the_loss_beside_the_model_free_baselines(run, brief):
    printed = run(
        "design --receiver power --elements 16 --pilots 10 --paths 1 --bits 1 --max-steps 5 "
        "--trials 30 --out o"
    )
    table = {row["pattern"]: row for row in rows("o/results.csv")}
    readings = {"lbfgs": 10, "greedy flips": 17, "sample mean": 128, "best beam": 32}
    assert {name: int(table[name]["readings"]) for name in readings} == readings
    assert all(0 <= float(row["loss_db"]) < 20 for row in table.values())
    assert printed.index("loss dB") < printed.index("NMSE dB") and "its negative" in printed
    assert "greedy flips, 3 passes" in run("evaluate o/lbfgs.pt --trials 4 --effort 3")


def test_sweeps_take_the_new_keys_and_none_means_no_direct_path(run, brief):
    Path("c.yaml").write_text(
        "elements: 8\npilots: 6\npaths: 1\nmethod: random\ntrials: 4\n"
        "receiver: [coherent, power]\ndirect: [unknown, none]\n"
    )
    run("sweep c.yaml --out o")
    found = [(irs_torch.load(Path("o", row["file"])), row) for row in rows("o/results.csv")]
    assert [p.settings["direct"] for p, _ in found] == ["unknown", "none"] * 2
    assert [bool(row["loss_db"]) for _, row in found] == [False, False, True, True]


@pytest.mark.parametrize(
    "fault", ["none", "reversed", "late", "columns", "conjugate", "drift", "outside", "noise"]
)
def test_a_wrong_set_up_is_not_trusted_and_no_cause_is_guessed(run, fault):
    rng = np.random.default_rng(0)
    pattern = irs_torch.design("6x12", 20, method="random", angles=(0, 0.8))
    irs_torch.save(pattern, "p.pt")
    down, across = np.mgrid[:6, :12].reshape(2, -1)

    def path(horizontal):
        return np.exp(1j * np.pi * (horizontal * across - 0.3 * down))

    h = {
        "columns": path(0.45).reshape(6, 12).T.ravel(),
        "outside": path(-0.5),
        "noise": 0 * path(0),
    }.get(fault, path(0.45))
    y = 5 + h @ (pattern.W if fault == "conjugate" else pattern.reflection).numpy()
    y = y + 0.1 * rng.normal(size=(20, 2)) @ [1, 1j]
    faults = {"reversed": y[::-1], "late": np.roll(y, 1), "drift": y * np.exp(7j * rng.random(20))}
    np.save("y.npy", faults.get(fault, y))
    printed = run("estimate p.pt y.npy --paths 1")
    assert (
        np.load("y_estimate.npz")["trusted"].item() == ("Note" not in printed) == (fault == "none")
    )
    assert "cause" not in printed


@pytest.mark.slow
def test_a_far_field_model_says_where_it_starts(run, brief):
    """2 D^2 / wavelength is 5.3 m for the 320 x 208 mm board."""
    line = "design --preset opensourceris --method random --trials 0"
    assert "only beyond 5.3 m" in run(line)
    assert "far-field" not in run(f"{line} --bs-distance 1 --user-distance 1 2 --user-azimuth 0 9")


@pytest.mark.parametrize("ending", ["npz", "npy", "mat", "csv"])
def test_calibrate_writes_what_estimate_reads(run, generator, ending):
    pattern = irs_torch.design(8, 10, method="random")
    irs_torch.save(pattern, "p.pt")
    factors = torch.exp(0.4j * torch.tensor([1.0, -1, -1, 1] * 2))
    truth = irs_torch.sample_channels(
        pattern, 30, paths=1, calibration=factors, generator=generator
    )
    np.save("y.npy", irs_torch.observe(pattern, truth, snr_db=None).numpy())
    assert "22.9 degrees" in run(f"calibrate p.pt y.npy --paths 1 --out c.{ending}")
    run(f"estimate p.pt y.npy --paths 1 --calibration c.{ending}")
    assert np.allclose(np.load("y_estimate.npz")["channel"], truth.channel, atol=1e-2)
