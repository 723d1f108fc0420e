from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import irs_torch

LAYOUT = "--elements 4x8 --antennas 2x4 --direct none"
CELL = f"estimate W.npy cell.npy --shared users antennas {LAYOUT}"


@pytest.fixture(autouse=True)
def files(in_scratch_folder, cell, trial):
    np.save("W.npy", trial.W)
    np.save("cell.npy", trial.y)
    np.save("later.npy", cell.trial(7, trial.W, trial.hop).y)


@pytest.mark.parametrize(
    "ending", ["csv", *(pytest.param(x, marks=pytest.mark.slow) for x in ("npz", "mat"))]
)
def test_the_command_saves_the_hop_and_takes_it(run, bench, cell, trial, found, ending):
    printed = run(f"{CELL} --out cell.{ending}")
    assert "4 user(s) in each of 1 cell(s)" in printed and "expected error dB" in printed
    assert f"{found.error_db[0]:.1f}" in printed and "is for --hop cell" in printed
    assert "changed" not in run(f"estimate W.npy later.npy {LAYOUT} --hop cell.{ending}")
    saved = np.load("later_estimate.npz")
    assert np.allclose(saved["hop"][0], found.hop, atol=1e-6)
    assert bench.error_db(saved["channel"], cell.trial(7, 12, trial.hop).channel) < -22


@pytest.mark.slow
def test_cells_in_any_order_of_axes_and_their_beams(run, refused, trial, found):
    scipy.io.savemat("turned.mat", {"y": trial.y.transpose(2, 1, 0)})
    line = f"estimate W.npy turned.mat --shared users antennas {LAYOUT}"
    assert "rate" in run(f"{line} --axes pilots antennas users --power-db -10")
    assert np.allclose(np.load("turned_estimate.npz")["channel"][0], found.channel, atol=1e-6)
    assert np.load("turned_estimate_beams.npz")["precoder"].shape == (8, 4)
    np.save("cell.npy", np.stack([trial.y] * 2))
    assert "one setting serves one cell" in refused(f"{CELL} --power-db 0")


def test_a_fit_that_has_missed_the_channel_says_so(run, bench):
    trial = bench.SCATTERED.trial(0, 6)
    np.save("W.npy", trial.W)
    np.save("cell.npy", trial.y[:2])
    assert "2 of 2 fit(s) may have missed most" in run("estimate W.npy cell.npy --shared antennas")


def test_powers_and_files_without_a_hop_are_refused(run, refused, trial):
    np.save("cell.npy", abs(trial.y))
    assert "complex readings are needed" in refused(f"{CELL} --receiver power --units amplitude")
    np.save("cell.npy", trial.y.reshape(32, 12))
    assert "as users x antennas x pilots" in refused(CELL)
    np.save("one.npy", trial.y[0, 0])
    run("estimate W.npy one.npy")
    line = f"estimate W.npy later.npy {LAYOUT} --hop"
    assert "holds no hop" in refused(f"{line} one_estimate.npz")
    assert "nowhere.npz" in refused(f"{line} nowhere.npz")


def test_a_hop_as_people_save_it(resaved, trial):
    rows = (",".join(f"{x.real:.9f}{x.imag:+.9f}j" for x in row) for row in trial.hop)
    drawn = irs_torch.sample_channels("4x8", 1, hop=resaved("\n".join(rows) + "\n"))
    assert np.allclose(drawn.hop[0], trial.hop)


@pytest.mark.slow
def test_design_takes_a_hop_and_evaluate_remembers_it(run, found):
    np.savez("hop.npz", hop=found.hop.numpy())
    given = "--elements 4x8 --pilots 6 --paths 2 --hop hop.npz --trials 4 --max-steps 3"
    given += " --antennas 2x4 --method lbfgs"
    assert "after a known hop" in run(f"design {given} --out later")
    assert torch.allclose(irs_torch.load("later/lbfgs.pt").hop.hop, found.hop)
    assert "after a known hop" in run("evaluate later/lbfgs.pt --trials 4")


def test_format_four_opens_whole(root, generator):
    path = root / "tests/data/format_4.pt"
    plain, pattern = torch.load(path, weights_only=True), irs_torch.load(path)
    irs_torch.save(pattern, "again.pt")
    assert repr(torch.load("again.pt", weights_only=True)) == repr(plain | {"format_version": 4})
    assert plain["format_version"] == 4 and pattern.settings["antennas"] == "2x2"
    truth = irs_torch.sample_channels(pattern, 2, paths=1, generator=generator)
    assert torch.allclose(truth.hop[0], plain["hop"]["hop"])
    found = irs_torch.estimate(irs_torch.observe(pattern, truth, snr_db=40), pattern)
    assert torch.allclose(found.channel, truth.channel, atol=0.05)

    plain["hop"]["hop"] = plain["hop"]["hop"][:, 1:]
    torch.save(plain, Path("damaged.pt"))
    with pytest.raises(irs_torch.InputError, match="hop does not fit"):
        irs_torch.load("damaged.pt")
