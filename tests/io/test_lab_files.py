"""State tables, titles, booleans, volts and tiled boards, after the shapes of labs' own files."""

import cmath
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning
from irs_torch.io.logs import read_log
from irs_torch.io.readings import read_measurements
from irs_torch.io.states import load_states

VOLTS, PHASES = [0.5, 3, 7.5, 11, 19], [-140, -70, 10, 80, 150]
STATES = 0.8 * np.exp(1j * np.radians(PHASES))
RNG = np.random.default_rng(5)
BITS, INDICES = RNG.integers(2, size=(24, 10)), RNG.integers(5, size=(30, 10))


def dbm(coefficients):
    field = 3 + coefficients @ np.exp(0.4j * np.pi * np.arange(10))
    return (20 * np.log10(abs(field)) - 70).round(2)


def written(name, header, rows):
    Path(name).write_text("\n".join([header] * bool(header) + list(rows)) + "\n")
    return name


def joined(values, mark=","):
    return mark.join(map(str, values))


def cell_folder(names, values):
    Path("cell").mkdir()
    for name, z in zip(names, values, strict=True):
        Path(f"cell/{name}.s1p").write_text(f"# GHz S RI R 50\n10 {z.real} {z.imag}\n")
    return "cell"


@pytest.mark.parametrize(
    "references", [("metal", "noDUT"), ("PEC_plate", "empty"), ("short", "ref2")]
)
def test_references_in_a_folder_are_a_question(references):
    folder = cell_folder([*(f"cell_{x}V" for x in VOLTS), *references], [*STATES, -1 + 0j, 0.01j])
    with pytest.raises(
        InputError, match="some may be references; give the states alone, as a glob"
    ):
        load_states(folder)
    states = load_states("cell/cell_*")
    assert states.values == pytest.approx(STATES) and states.controls == tuple(VOLTS)


def test_two_files_are_two_states_whatever_their_names():
    assert load_states(cell_folder(["open", "short"], [1 + 0j, -1 + 0j])).values == (1, -1)


@pytest.mark.parametrize(
    ("angle", "scale"), [("cang_deg", 1), ("ang_deg", 1), ("cang_rad", np.pi / 180)]
)
def test_a_field_solvers_titles(angle, scale):
    header = f'"C [pF]","dB(S(P1:1,P1:1)) []","{angle}(S(P1:1,P1:1)) [{angle[-3:]}]"'
    rows = (joined([v, 20 * np.log10(0.8), p * scale]) for v, p in zip(VOLTS, PHASES, strict=True))
    assert load_states(written("a.csv", header, rows)).values == pytest.approx(STATES)


def test_phases_alone_have_an_amplitude_of_one(resaved):
    wide = "Freq (GHz),Ang(S11) (Deg) on,Ang(S11) (Deg) off\n5.4,70,-110.5\n5.6,90,-130.5\n"
    for text, carrier in ((wide, 5.5), ("Bias (V),phase_deg\n0,-120.5\n5,80\n", None)):
        with pytest.warns(InputWarning, match="amplitude is taken as 1"):
            states = load_states(resaved(text), carrier)
        assert states.values == pytest.approx([cmath.rect(1, np.radians(x)) for x in (-120.5, 80)])
    for header in ("state,theta_deg", "loss_db,S11_deg"):
        with pytest.raises(InputError, match="must name amplitude"):
            load_states(written("a.csv", header, ["0,10", "1,20"]))


@pytest.mark.parametrize("title", ["S21_dB", "s21 db", "S21(dB)", "ch12_dBm", "S21dB"])
def test_a_number_in_a_title_does_not_hide_its_unit(title):
    rows = (f"{joined(x, '')},{y}" for x, y in zip(BITS, dbm(1 - 2 * BITS), strict=True))
    assert read_log(written("a.csv", f"setting,{title}", rows)).units == "db"


def test_columns_names_those_of_a_headerless_file_of_readings(run, refused):
    written("book.txt", "", (joined(x, "") for x in BITS))
    levels = dbm(1 - 2 * BITS)
    rows = (
        f"{k + 1};2021-03-04 10:00:{k:02}.5;5400000000.0;{levels[k]}" for k in RNG.permutation(24)
    )
    line = f"estimate book.txt {written('y.csv', '', rows)} --bits 1 --elements 10 --columns"
    run(f"{line} pilot time frequency power_dbm --out a.npz")
    run(f"{line} pilot skip skip reading --units db --out b.npz")
    assert [abs(np.load(x)["angles"][0, 0]) for x in ("a.npz", "b.npz")] == pytest.approx(
        [0.4] * 2, abs=1e-3
    )
    assert "has 4 columns" in refused(f"{line} pilot time")
    assert "skip a setting" in refused(f"{line} setting time frequency power_dbm")


@pytest.mark.parametrize(
    "form",
    [
        lambda x: f'"{x.tolist()}"',
        lambda x: str(x.tolist()),
        lambda x: json.dumps(x.tolist()),
        lambda x: str(x),
        lambda x: str(list(x)),
        lambda x: joined(x).upper(),
    ],
)
def test_booleans_are_bits(form):
    cells = [form(x) for x in BITS.astype(bool)]
    titles = "setting" if "[" in cells[0] else joined(f"e{i}" for i in range(10))
    rows = (f"{x},{y}" for x, y in zip(cells, dbm(1 - 2 * BITS), strict=True))
    log = read_log(written("a.csv", f"{titles},power_dbm", rows))
    assert (log.pattern.state_indices.T.numpy() == BITS).all()


def test_a_lone_flag_is_no_value():
    rows = (f"{joined(x, '')},True,{y}" for x, y in zip(BITS, dbm(1 - 2 * BITS), strict=True))
    assert (read_log(written("a.csv", "setting,valid,dbm", rows)).y == dbm(1 - 2 * BITS)).all()


@pytest.mark.parametrize("title", ["V{}", "bias_{}", "U{} (V)", "volts{}"])
def test_volts_are_the_states_that_were_measured_at_them(title, resaved):
    rows = (joined([v, 0.8, p]) for v, p in zip(VOLTS, PHASES, strict=True))
    states = written("s.csv", "Voltage (V),amplitude,phase_deg", rows)
    volts = np.array(VOLTS)[INDICES] + 0.01
    rows = [joined([*x.round(2), y]) for x, y in zip(volts, dbm(STATES[INDICES]), strict=True)]
    text = "\n".join([joined([*map(title.format, range(1, 11)), "power_dbm"]), *rows])
    assert (read_log(resaved(text), states=states).pattern.state_indices.T.numpy() == INDICES).all()
    with pytest.raises(InputError, match=r"holds 9\.01, but the states were measured at 0\.5, 3"):
        read_log(resaved(text.replace("7.51", "9.01")), states=states)


def hex_of(bits):
    return "!0x" + np.packbits(bits.ravel().astype(np.uint8)).tobytes().hex().upper()


@pytest.mark.parametrize("shape", [(16, 32), (32, 16), (32, 32)])
def test_tiled_boards_are_read_and_written_row_by_row(shape, run):
    bits, elements = RNG.integers(2, size=(14, *shape)), joined(shape, "x")
    corners = [(r, c) for r in range(0, shape[0], 16) for c in range(0, shape[1], 16)]
    commands = [[hex_of(x[r : r + 16, c : c + 16]) for r, c in corners] for x in bits]
    written("a.txt", "", (joined(x, " ") for x in commands))
    run(f"export a.txt a.npz --elements {elements}")
    assert (bits.reshape(14, -1) == np.load("a.npz")["state_indices"].T).all()
    run("export a.npz b.txt --format opensourceris")
    assert Path("b.txt").read_text() == Path("a.txt").read_text()
    titles = joined(f"board{i}" for i in range(len(corners)))
    for header, mark in ((titles, ","), ("setting", " ")):
        rows = (f"{joined(x, mark)},{-60 - k % 5}" for k, x in enumerate(commands))
        log = read_log(written("log.csv", f"{header},power_dbm", rows), elements=elements)
        assert (log.pattern.state_indices.T.numpy() == bits.reshape(14, -1)).all()


@pytest.mark.slow
def test_two_boards_stand_side_by_side_and_get_their_setting_as_commands(run, refused):
    bits = RNG.integers(2, size=(16, 16, 32))
    rows = (f"{hex_of(x[:, :16])},{hex_of(x[:, 16:])},{-60 - k % 7}" for k, x in enumerate(bits))
    written("log.csv", "left,right,power_dbm", rows)
    printed = run("estimate log.csv --bits 1 --estimator ml --paths 1 --effort 2 --setting x.txt")
    best = np.load("log_estimate.npz")["state_indices"].reshape(16, 32)
    assert Path("x.txt").read_text() == f"{hex_of(best[:, :16])} {hex_of(best[:, 16:])}\n"
    assert Path("x.txt").read_text() in printed
    assert "do not tile 8x64" in refused("export x.txt y.npz --elements 8x64")


def test_blocks_cannot_tell_an_angle_from_its_aliases(run):
    """Blocks of 4 see psi and psi + 2 / 4 alike."""
    blocks = RNG.integers(2, size=(40, 8))
    field = 20 + (1 - 2 * blocks.repeat(4, 1)) @ np.exp(0.1j * np.pi * np.arange(32))
    rows = (f"{joined(x.repeat(4), '')},{z:.4f}" for x, z in zip(blocks, field, strict=True))
    printed = run(f"estimate {written('a.csv', 'setting,y', rows)} --paths 1")
    note = next(x for x in printed.splitlines() if "blocks of 4 columns" in x)
    assert "differ by 0.500" in note


def test_a_sheet_whose_readings_are_missing_does_not_pass_off_its_pilot_numbers():
    book = openpyxl.Workbook()
    for row in [["time", "pilot"], *(["10:00:00", k] for k in (3, 1, 4, 2, 6, 5))]:
        book.active.append(row)
    book.save("a.xlsx")
    with pytest.raises(InputError, match="every column is a label"):
        read_measurements("a.xlsx", 6, power=True)


@pytest.mark.parametrize("name", ["last.ckpt", "last.pt"])
def test_a_lightning_checkpoint_is_called_one(name):
    torch.save({"pytorch-lightning_version": "2.6", "state_dict": {}, "path": Path()}, name)
    with pytest.raises(InputError, match="is a Lightning checkpoint"):
        irs_torch.load(name)


def test_a_torch_with_a_known_hole_loads_no_file(monkeypatch):
    irs_torch.save(irs_torch.baseline("random"), "a.pt")
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.1+cpu"))
    with pytest.raises(InputError, match=r"upgrade it to 2\.10"):
        irs_torch.load("a.pt")
