"""States over frequency, and sites whose angles are not what their names say."""

import cmath
import json
import math
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch

from irs_torch import InputError, InputWarning, Site, load, load_site
from irs_torch.io.states import load_states
from irs_torch.utils import limits

pytestmark = pytest.mark.filterwarnings("error::irs_torch.InputWarning")
CURVES = {
    "off": [(-1.2, 40), (-1.4, 12), (-1.3, -20)],
    "on": [(-2, -135), (-2.2, -171), (-2.1, 160)],
}
AT_CARRIER = [cmath.rect(10 ** (x[1][0] / 20), math.radians(x[1][1])) for x in CURVES.values()]
ROWS = [(f, k, *x[i]) for i, f in enumerate((5.4, 5.5, 5.6)) for k, x in CURVES.items()]
LONG = "freq_ghz,state,amplitude_db,phase_deg\n" + "".join("{},{},{},{}\n".format(*x) for x in ROWS)
HEADER = "link,user,power_db,phase_deg,azimuth_deg,elevation_deg\n"


def written(text, name="t.csv"):
    Path(name).write_text(text)
    return name


def test_states_over_frequency_are_taken_at_the_carrier(resaved):
    assert load_states(resaved(LONG), 5.5).values == pytest.approx(AT_CARRIER)


@pytest.mark.parametrize(
    "text",
    [
        "Frequency,off (dB),off (deg),on (dB),on (deg)\n5500,-1.4,12,-2.2,-171\n5400,0,0,0,9\n",
        "f_Hz,mag_dB,phase\n5.5e9,-1.4,12\n5.6e9,0,0\n5.5e9,-2.2,-171\n5.6e9,0,9\n",
        "state,re,im\n1,{1.real},{1.imag}\n0,{0.real},{0.imag}\n".format(*AT_CARRIER),
    ],
)
def test_other_tables_of_states(text):
    assert load_states(written(text), 5.5).values == pytest.approx(AT_CARRIER)


def test_the_carrier_is_asked_for_and_interpolated():
    # Halfway from -171 to 160 degrees, the short way round.
    assert np.angle(load_states(written(LONG), 5.55).values[1], deg=True) == pytest.approx(174.5)
    for carrier, words in ((None, "add --frequency-ghz"), (28, "5.4 to 5.6 GHz, not")):
        with pytest.raises(InputError, match=words):
            load_states("t.csv", carrier)


@pytest.fixture
def cells():
    Path("cells").mkdir()
    for number, name in ((2, "off"), (10, "on")):
        rows = "".join(f"{f * 1000:g} {db} {deg}\n" for f, k, db, deg in ROWS if k == name)
        written(f"! made up\n# MHz S DB R 50\n{rows}", f"cells/v{number}.s1p")


def test_a_touchstone_file_for_each_state(cells, run, refused):
    pytest.importorskip("skrf")
    names = ["cells/v2.s1p", "cells/v10.s1p"]
    for source in ("cells", "cells/*.s1p", ",".join(names), "cells/v2.s1p,v10.s1p", names):
        assert load_states(source, 5.5).values == pytest.approx(AT_CARRIER)
    line = "export p.csv"
    written("1,2\n2,2\n2,1\n", "p.csv")
    assert "v2.s1p = 0.851" in run(
        f"{line} o.npz --values states --states cells --frequency-ghz 5.5"
    )
    assert load("o.npz").reflection[0].tolist() == pytest.approx(AT_CARRIER)
    assert "off.s1p,on.s1p" in refused(f"{line} o.npz --values states --states cells/v2.s1p")


def test_a_missing_library_names_its_extra(cells, monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(InputError, match=r"irs-torch\[touchstone\]"):
        load_states("cells", 5.5)


def from_file(azimuth, elevation, header=HEADER):
    who = ["bs,", "user,1", "user,2"]
    rows = (f"{x},-80,0,{a},{e}\n" for x, a, e in zip(who, azimuth, elevation, strict=True))
    return load_site(written(header + "".join(rows)))


def from_python(azimuth, elevation):
    angles = torch.tensor([azimuth, elevation], dtype=torch.float64)
    return Site.from_paths(("1", "2"), torch.tensor([-1, 0, 1]), torch.ones(3) + 0j, *angles)


@pytest.mark.parametrize("build", [from_file, from_python])
def test_one_check_of_angles(build):
    with pytest.raises(InputError, match=r"97.*zenith"):
        build([20, -10, 15], [85, 97, 102])
    for angles, word in (
        ([[0.35, -0.52, 0.1], [0.09, 0.17, 0]], "radians"),
        ([[20, -10, 15], [85, 80, 88]], "zenith"),
    ):
        with pytest.warns(InputWarning, match=word) as caught:
            build(*angles)
        assert len(caught) == 1
    assert len(build([20, -10, 15], [5, -7, 0]).users) == 2


def test_a_header_may_say_radians_or_zenith():
    header = HEADER.replace("azimuth_deg", "azimuth_rad").replace("elevation", "zenith")
    site = from_file([math.pi / 6, 0, 0], [85, 97, 102], header)
    assert site.elevation_deg.tolist() == [5, -7, -12] and site.azimuth_deg[0] == pytest.approx(30)


def test_wireless_insite_is_named():
    with pytest.raises(InputError, match=r"Wireless InSite.*DeepMIMO"):
        load_site(written("# Receiver Set: made up\n 1\n 1 1\n", "site.paths.p2m"))


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8", "\r"), ("utf-16", "\r\n")]
)
def test_too_many_paths_are_refused_before_parsing(encoding, end, monkeypatch):
    # Four paths, among lines that are none: a preamble, a comment, a gap and a second header.
    user = "user,1,-80,20,10,5\n"
    text = f"Street\nuser count 1\n{HEADER}bs,,-90,0,20,0\n# user 1\n{user}\n{HEADER}{user}{user}"
    Path("t.csv").write_text(text, encoding, newline=end)
    monkeypatch.setattr(limits, "SITE_PATHS", 4)
    assert len(load_site("t.csv").gain) == 4
    monkeypatch.setattr(limits, "SITE_PATHS", 3)
    monkeypatch.setattr("irs_torch.io.sites.read_table", lambda *_: pytest.fail("it was parsed"))
    with pytest.raises(InputError, match=r"t\.csv is past the limit of 3 paths"):
        load_site("t.csv")


def test_the_limit_on_paths_counts_records_and_not_their_lines(monkeypatch):
    rows = [("bs", None, -90, 0, 20, 0), ("user", 1, -80, 20, 10, 5)]
    records = [dict(zip(HEADER.strip().split(","), row, strict=True)) for row in rows]
    path = written(json.dumps(records, indent=1), "t.json")
    monkeypatch.setattr(limits, "SITE_PATHS", 2)
    assert len(load_site(path).gain) == 2
    monkeypatch.setattr(limits, "SITE_PATHS", 1)
    with pytest.raises(InputError, match="limit of 1 paths"):
        load_site(path)


def as_workbook(rows):
    book = openpyxl.Workbook()
    for row in [["Street"], HEADER.strip().split(","), *rows]:
        book.active.append(row)
    book.save("t.xlsx")
    return {"path": "t.xlsx"}


def as_records(rows):
    records = (dict(zip(HEADER.strip().split(","), row, strict=True)) for row in rows)
    return {"path": written("\n".join(map(json.dumps, records)), "t.jsonl")}


def as_split(rows):
    split = {"columns": HEADER.strip().split(","), "index": [0, 1, 2], "data": rows}
    return {"path": written(json.dumps(split, indent=1), "t.json")}


def as_factory(rows):
    base, *users = (f"{x[3]} 1e-8 {x[2]} {x[4]} {x[5]} {x[4]} {x[5]}" for x in rows)
    written(base, "Info_BR.txt"), written("\n<ue>\n".join(users), "Info_RM.txt")
    return {"path": ".", "facing": 0}


@pytest.mark.parametrize("save", [as_workbook, as_records, as_split, as_factory])
def test_every_kind_of_site_is_counted_before_parsing(save, monkeypatch):
    given = save([("bs", None, -90, 0, 20, 0), *(("user", k, -80, 20, 10, 5) for k in (1, 2))])
    monkeypatch.setattr(limits, "SITE_PATHS", 3)
    assert len(load_site(**given).gain) == 3
    monkeypatch.setattr(limits, "SITE_PATHS", 2)
    for parser in ("read_table", "split_text"):
        monkeypatch.setattr(f"irs_torch.io.sites.{parser}", lambda *_: pytest.fail("it was parsed"))
    with pytest.raises(InputError, match="limit of 2 paths"):
        load_site(**given)


def test_controls_with_a_gap_are_not_handed_to_the_wrong_states():
    text = "voltage,amplitude,phase_deg\n0,1,0\n{},1,120\n5,1,240\n"
    assert load_states(written(text.format(2))).controls == (0, 2, 5)
    assert load_states(written(text.format(""))).controls == ()
