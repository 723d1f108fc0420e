import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import irs_torch


def rows(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_evaluate_scores_every_format_on_the_same_draws(run, refused):
    pattern = irs_torch.design(16, 6, method="random", paths=1, angles=(0.2, 0.7))
    irs_torch.save(pattern, "a.pt")
    irs_torch.export(pattern, "=$b_$.mat")
    printed = run("evaluate a.pt =$b_$.mat --trials 30 --out o")
    assert "1 path, angles in [0.2, 0.7]" in printed
    first, second, random = rows("o/results.csv")[:3]
    assert [row.pop("pattern") for row in (first, second, random)] == [
        "a.pt",
        "'=$b_$.mat",
        "random",
    ]
    assert first == second == random
    assert (
        float(first["rate_bits_low"]) < float(first["rate_bits"]) < float(first["rate_bits_high"])
    )
    assert Path("o/snr.png").read_bytes().startswith(b"\x89PNG")
    irs_torch.save(irs_torch.baseline("random"), "other.pt")
    assert "one size" in refused("evaluate a.pt other.pt")


@pytest.mark.parametrize("ending", ["npy", "mat", "csv"])
def test_estimate_reads_and_writes_each_format(run, pgm, generator, ending):
    truth = irs_torch.sample_channels(pgm.surface, 3, paths=2, generator=generator)
    y = irs_torch.observe(pgm, truth, snr_db=None).numpy()
    irs_torch.save(pgm, "p.pt")
    np.save("y.npy", y)
    scipy.io.savemat("y.mat", {"received": y.T})
    np.savetxt("y.csv", y, delimiter=",")
    run(f"estimate p.pt y.{ending} --paths 2 --out h.{ending.replace('npy', 'npz')}")
    if ending == "csv":
        found = [[float(r[f"channel_{m}_re"]) for m in range(32)] for r in rows("h.csv")]
    else:
        found = (np.load("h.npz") if ending == "npy" else scipy.io.loadmat("h.mat"))["channel"].real
    assert np.allclose(found, truth.channel.real, atol=1e-6)


def test_physics_from_exported_state_indices_gives_the_true_directions(run, brief):
    """Uses only metres, degrees and the exported file: pins conjugation, order and handedness."""
    Path("states.csv").write_text("amplitude,phase_deg\n0.9,20\n0.6,170\n0.75,-75\n")
    run(
        "design --elements 4x6 --pitch-mm 20 13 --frequency-ghz 5.5 --states states.csv "
        "--pilots 14 --paths 2 --objective channel --max-steps 10 --trials 0 --out o"
    )
    run("export o/lbfgs.pt indices.csv")
    states = np.array([0.9, 0.6, 0.75]) * np.exp(1j * np.radians([20, 170, -75]))
    reflection = states[np.loadtxt("indices.csv", delimiter=",", dtype=int)]
    wavelength = 299792458 / 5.5e9
    # (right, up, out) in metres, row by row from the top left.
    positions = np.array([[0.020 * c, -0.013 * r, 0] for r in range(4) for c in range(6)])

    def unit(azimuth, elevation):
        az, el = np.radians([azimuth, elevation])
        return np.array([np.sin(az) * np.cos(el), np.sin(el), np.cos(az) * np.cos(el)])

    def hop(direction):
        return np.exp(2j * np.pi * positions @ direction / wavelength)

    base, users = unit(-10, 5), [(35, -20), (-25, 30)]
    channel = hop(base) * (hop(unit(*users[0])) + 0.5j * hop(unit(*users[1])))
    np.save("y.npy", 40 - 3j + channel @ reflection)
    for source in ("o/lbfgs.pt", "indices.csv"):
        run(f"estimate {source} y.npy --paths 2 --force")
        found = np.load("y_estimate.npz")
        right, up = (found["angles"][0] * wavelength / [0.040, 0.026] - base[:2]).T
        elevation = np.arcsin(up)
        azimuth = np.arcsin(right / np.cos(elevation))
        assert np.allclose(np.degrees([azimuth, elevation]).T, users, atol=1e-5)
        assert np.isclose(found["reflection"][0][:, None], states).any(1).all()


def test_export_takes_a_bare_sign_matrix_to_the_board(run, refused):
    signs = np.ones((256, 2))
    signs[0, 0] = signs[255, 1] = -1
    np.savetxt("signs.csv", signs.T, delimiter=",")
    run("export signs.csv lines.txt --format opensourceris")
    assert Path("lines.txt").read_text().split() == ["!0x8" + "0" * 63, "!0x" + "0" * 63 + "1"]
    assert "--format" in refused("export lines.txt out.xyz")


@pytest.mark.slow
def test_reproduce_writes_what_the_docs_show(run, root):
    run("reproduce --out o")
    assert len(list(Path("o").glob("*.pdf"))) == len(list(Path("o").glob("*.png"))) == 4
    assert len({row["panel"] for row in rows("o/hybrid_snr.csv")}) == 4
    docs = (root / "docs/results/paper.md").read_text().splitlines()
    for row in rows("o/claims.csv"):
        line = next(line for line in docs if row["claim"] in line)
        assert line.endswith("| yes |") == (row["confirmed"] == "True")
    floor, best = (
        float(
            next(r for r in rows("o/hybrid_pilots.csv") if r["curve"] == name and r["x"] == "32")[
                "y"
            ]
        )
        for name in ("floor", "dft-first")
    )
    assert best == pytest.approx(floor)
