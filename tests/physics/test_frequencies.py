"""Subcarriers by their frequencies. The readings come from one path's angle and its delay."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import irs_torch
from irs_torch import InputError
from irs_torch.io.readings import read_measurements

W = irs_torch.baseline("random", 32, 8)
ANGLE, DELAY_NS, CARRIER_GHZ = 0.6, 3.0, 5.0
PITCH_MM = 299.792458 / CARRIER_GHZ / 2
# A network analyser's sweep, ends included; it starts at the carrier.
GHZ = np.linspace(5.0, 5.35, 11)
# The delay is that at the middle of the surface.
TURNS = np.outer(GHZ / CARRIER_GHZ, ANGLE / 2 * (np.arange(32) - 15.5)) - (GHZ * DELAY_NS)[:, None]
Y = 1 + np.exp(2j * np.pi * TURNS) @ W.numpy().conj()


def is_right(angles, delays_s):
    found = angles.item(), delays_s.item() * 1e9
    return found == pytest.approx((ANGLE, DELAY_NS), abs=1e-3)


def estimate(ghz, y=Y):
    link = {"shared": "subcarriers", "frequency_ghz": CARRIER_GHZ, "frequencies_ghz": ghz}
    return irs_torch.estimate(y, W, 1, pitch_mm=PITCH_MM, **link)


@pytest.mark.parametrize("ghz", [GHZ, GHZ - CARRIER_GHZ])
def test_frequencies_or_offsets_give_the_angle_and_the_delay(ghz):
    found = estimate(ghz)
    assert is_right(found.angles, found.delays_s) and found.trusted


@pytest.mark.parametrize("source", ["flag", "column", "falling column", "vector"])
def test_the_command_takes_them_from_a_flag_or_the_file(run, source):
    np.savez("w.npz", W=W)
    np.save("y.npy", Y)
    scipy.io.savemat("y.mat", {"y": Y, "freq": 1e9 * GHZ})
    rows = [
        f"{1e3 * f:g},{k},{y.real},{y.imag}\n" for (i, k), y in np.ndenumerate(Y) for f in GHZ[[i]]
    ]
    rows = rows[::-1] if "falling" in source else rows
    Path("y.csv").write_text("freq_mhz,pilot,re,im\n" + "".join(rows))
    given = {"flag": "y.npy --frequencies-ghz 5 5.35", "vector": "y.mat"}.get(source, "y.csv")
    link = f"--shared subcarriers --frequency-ghz 5 --pitch-mm {PITCH_MM}"
    run(f"estimate w.npz {given} {link} --paths 1 --out e.npz")
    found = np.load("e.npz")
    assert is_right(found["angles"], found["delays_s"])


@pytest.mark.parametrize(("title", "form"), [("freq_mhz", ",.1f"), ("freq", ".1f")])
def test_a_column_that_cannot_be_used_is_refused(title, form):
    rows = (f'"{1e3 * f:{form}}",{k},1,2\n' for f in GHZ for k in range(8))
    Path("y.csv").write_text(f"{title},pilot,re,im\n" + "".join(rows))
    with pytest.raises(InputError, match=r"not a finite number|has no unit"):
        read_measurements("y.csv", 8, shared=["subcarriers"])


@pytest.mark.parametrize(
    ("ghz", "words"),
    [(GHZ[:5], "one frequency for each"), (GHZ**4, "even steps"), (1e3 * GHZ, "units of both")],
)
def test_frequencies_that_cannot_be_right_are_refused(ghz, words):
    with pytest.raises(InputError, match=words):
        estimate(ghz)
