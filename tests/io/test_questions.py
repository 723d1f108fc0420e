"""Files that read two ways get a question, and those that fit only one way get that."""

import json
from pathlib import Path

import numpy as np
import pytest

import irs_torch
from irs_torch import InputError, Response
from irs_torch.config.case import resolve
from irs_torch.config.keywords import settings_from
from irs_torch.io.readings import read_measurements

RNG = np.random.default_rng(8)
Y = RNG.normal(size=(5, 8, 2)) @ [1, 1j]


def test_titles_in_alphabetical_order_are_a_question():
    Path("y.csv").write_text("beam 0 deg,beam 10 deg,beam 5 deg\n-50,-52,-51\n")
    with pytest.raises(InputError, match="0, 10, 5, in no clear order"):
        read_measurements("y.csv", 3, power=True)
    Path("y.csv").write_text("beam -5 deg,beam 0 deg,beam 7.5 deg\n-50,-52,-51\n")
    assert read_measurements("y.csv", 3, power=True).y.tolist() == [[-50, -52, -51]]


@pytest.mark.parametrize("lost", [(), (9,)])
def test_a_frequency_that_jitters_splits_no_measurement(lost):
    db = Y.real.ravel()
    rows = (f"{24e8 + 2e7 * (i // 8) - 10 * (i == 3)},{i % 8 + 1},{x}\n" for i, x in enumerate(db))
    kept = (x for i, x in enumerate(rows) if i not in lost)
    Path("y.csv").write_text("frequency_hz,pilot,power_dbm\n" + "".join(kept))
    expected = np.where(np.isin(range(40), lost), np.nan, db).reshape(5, 8)
    assert np.array_equal(read_measurements("y.csv", 8, power=True).y, expected, equal_nan=True)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_an_axis_of_two_is_re_and_im(axis):
    np.save("y.npy", np.stack([Y.real, Y.imag], axis))
    assert np.array_equal(read_measurements("y.npy", 8).y, Y)
    told = ({"elements": 8, "channels": x} for x in ("y.npy", Y))
    assert len({resolve(settings_from(x)).record["channels"] for x in told}) == 1
    np.save("y.npy", np.stack([Y.real, Y.imag], axis).take([0, 1], (axis + 1) % 3))
    with pytest.raises(InputError, match="any axis"):
        read_measurements("y.npy", 8)


def test_a_hop_fits_either_way_round():
    hops = [irs_torch.design(8, 4, method="random", hop=x).hop.hop for x in (Y, Y.T)]
    assert hops[0].equal(hops[1])


def test_readings_of_nested_loops_say_which_runs_fastest():
    np.save("y.npy", steps := RNG.random((2, 3, 4)))
    with pytest.raises(InputError, match="--pilots-in rows if its last axis runs fastest"):
        read_measurements("y.npy", 24, power=True)
    for word, order in (("rows", "C"), ("columns", "F")):
        assert (read_measurements("y.npy", 24, word, power=True).y == steps.ravel(order)).all()


def test_a_short_file_with_typographic_minus_signs_is_utf_8():
    Path("y.csv").write_text("dbm\n\u221259.5\n\u221260.53\n\u221257.44\n", "utf-8")
    assert read_measurements("y.csv", 3, power=True).y.tolist() == [[-59.5, -60.53, -57.44]]


def test_a_misspelt_key_of_a_response_is_refused():
    saved = json.loads(bytes(Response([1, -1], [1, 0])))
    saved["wirings"] = saved.pop("wiring")
    Path("r.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="'wirings'; the nearest is 'wiring'"):
        Response.load("r.json")
