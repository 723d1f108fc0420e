import cmath
import math
from pathlib import Path

import numpy as np
import pytest
import torch

from irs_torch import InputError, load_site, save_site
from irs_torch.io.arrays import opened
from irs_torch.io.readings import read_measurements
from irs_torch.io.states import load_states
from irs_torch.io.tables import split_text

STATES = "state,amplitude,phase_deg\n0,0.9,10.5\n1,0.55,-160.25\n"
SITE = """link,user,power_db,phase_deg,azimuth_deg,elevation_deg
bs,,-60.5,10.5,30.25,5.5
user,1,-70.5,0.5,-20.5,-10.5
user,2,-71.5,90.5,120.5,-10.5
user,3,-72.5,45.5,10.5,-12.5
user,1,-80.5,-5.5,40.5,3.5
"""


def written(text, name="table.csv"):
    Path(name).write_text(text)
    return name


def test_state_variants(resaved):
    expected = (cmath.rect(0.9, math.radians(10.5)), cmath.rect(0.55, math.radians(-160.25)))
    assert load_states(resaved(STATES)).values == pytest.approx(expected)


def test_state_units_and_order():
    states = load_states(written("Phase (rad),State,Amplitude (dB)\n1.5,1,-6\n0,0,-20\n"))
    assert states.values == pytest.approx((0.1, cmath.rect(10**-0.3, 1.5)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("amplitude,phase_deg\n1,0\n", "from 2 to"),
        ("amplitude,phase_deg\n1,0\n1,360\n", "duplicates"),
        ("amplitude,phase\n1,0\n1,3.1\n", "phase_deg or phase_rad"),
        ("amplitude,phase_deg\n-3,0\n-4,170\n", "amplitude_db"),
        ("amplitude,phase_deg\n90,0\n80,170\n", "passive"),
        ("1,0\n1,180\n", "header"),
        ("amplitude,phase_deg\n0,9,0\n0,8,170\n", "line 2.*decimal commas"),
    ],
)
def test_bad_state_tables(text, words):
    with pytest.raises(InputError, match=words):
        load_states(written(text))


def test_site_variants(resaved):
    site = load_site(resaved(SITE))
    assert (site.users, site.dropped_paths, site.dropped_users) == (("1", "3"), 1, 1)
    assert site.owner.tolist() == [-1, 0, 1, 0]
    assert site.azimuth_deg.tolist() == [30.25, -20.5, 10.5, 40.5]
    assert site.gain[0].item() == pytest.approx(cmath.rect(10 ** (-60.5 / 20), math.radians(10.5)))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("phase_deg", "delay", "line 1.*phase_deg is missing"),
        ("user,3", "relay,3", "line 5.*relay"),
        ("bs,,", "user,9,", "line 1.*link bs"),
        ("-71.5", "loud", "line 4.*power_db"),
        ("-71.5", "(71.5)", "line 4.*power_db"),
        ("-71.5", "nan", "line 4.*power_db"),
        ("-12.5", "102.5", "line 5.*elevation"),
        ("30.25", "130.25", "no base station path"),
    ],
)
def test_bad_sites(old, new, words):
    with pytest.raises(InputError, match=words):
        load_site(written(SITE.replace(old, new)))


def test_a_commented_header_counts_and_a_user_may_start_with_a_hash():
    text = (
        "# user,link,power_db,phase_deg,azimuth_deg,elevation_deg\n,bs,0,0,0,0\n#3,user,0,0,0,0\n"
    )
    assert load_site(written(text)).users == ("#3",)


def test_site_round_trips(street):
    save_site(street, "s.csv")
    back = load_site("s.csv")
    assert back.users == street.users and torch.allclose(back.gain, street.gain, atol=0)


def test_factory_layout_is_turned_into_the_surfaces_frame():
    Path("Info_BR.txt").write_bytes(b"10 1e-8 -50 315 15 135 -15")
    Path("Info_RM.txt").write_bytes(b"0 1e-8 -60 50 25 230 -25\r\n<ue>\r\n0 1e-8 -60 50 25 100 -25")
    site = load_site(".", facing=270)
    assert site.azimuth_deg.tolist() == [45, -40] and site.elevation_deg.tolist() == [15, -25]
    assert (site.dropped_paths, site.dropped_users) == (1, 1)
    with pytest.raises(InputError, match="--facing"):
        load_site(".")


@pytest.mark.parametrize(
    "text",
    ["1.5+2.5i,0.5-1.5i,3.5\n", "re,im\n1.5,2.5\n0.5,-1.5\n3.5,0\n"],
    ids=["complex", "parts"],
)
def test_measurement_variants(resaved, text):
    assert read_measurements(resaved(text), 3).y.tolist() == [[1.5 + 2.5j, 0.5 - 1.5j, 3.5]]


def test_doubtful_measurements_are_refused():
    np.save("square.npy", np.arange(9).reshape(3, 3) * 1j)
    assert read_measurements("square.npy", 3, "rows").y[0].tolist() == [0, 3j, 6j]
    cases = {
        "square.npy": "--pilots-in",
        written("1,2,3\n", "real.csv"): "complex",
        written("1+1i,2i\n", "short.csv"): "3 pilots",
    }
    for name, words in cases.items():
        with pytest.raises(InputError, match=words):
            read_measurements(name, 3)


def test_titles_that_look_like_pieces_of_numbers_are_titles():
    Path("h.csv").write_text("e0,e1,j2\n1+2j,3,4j\n5,6-1j,7\n")
    assert opened("h.csv").complex(()).tolist() == [[1 + 2j, 3, 4j], [5, 6 - 1j, 7]]


def test_a_space_after_the_comma_does_not_split_a_cell_of_states():
    rows, _, mark = split_text(Path("log.csv"), "setting, dbm\n1 0 1 1, -53.1\n0 0 1 0, -61.5\n")
    assert mark == "," and rows[2] == ["1 0 1 1", "-53.1"]
