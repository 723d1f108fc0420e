"""The simulated bench, and the log that a run keeps."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from irs_torch import InputWarning
from irs_torch.cli import main
from irs_torch.io.logs import log_table, read_log
from irs_torch.lab.log.file import whole_rows
from irs_torch.lab.log.head import settings_of

LINE = "steer --simulate clear --elements 3x5 --spacing 0.4 --user-azimuth -30 30.5 --groups 1x1"


def truth_db(printed):
    return float(re.search(r"([\d.]+) dB below the highest", printed)[1])


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Of three measured states, and an odd number of elements."""
    folder = tmp_path_factory.mktemp("run")
    (folder / "states.csv").write_text("amplitude,phase_deg\n0.9,0\n0.8,130\n0.7,-110\n")
    assert main(f"{LINE} --states {folder}/states.csv --readings 20 --out {folder}".split()) == 0
    (folder / "states.csv").unlink()
    return folder / "log.csv"


def test_a_log_holds_its_settings_however_it_is_saved_again(log, resaved):
    clean, again = log_table(log), whole_rows(resaved(log.read_text().rstrip()))
    settings = settings_of(clean)
    assert settings.user_azimuth == [-30, 30.5] and abs(settings.states[1]) == pytest.approx(0.8)
    assert vars(settings_of(again)) == vars(settings)
    first, second = (read_log(x, states=settings.states) for x in (clean, again))
    assert (first.y == second.y).all() and (first.pattern.W == second.pattern.W).all()


def test_a_row_that_is_cut_anywhere_is_left_out(log):
    text, rows = log.read_text().rstrip(), log_table(log).lines
    for cut in range(1, len(text.rpartition("\n")[2]) - 4):
        Path("cut.csv").write_text(text[:-cut])
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            assert whole_rows(Path("cut.csv")).lines == rows[:-1]


def test_a_run_resumes_before_a_row_that_is_cut(run):
    line, path = "steer --simulate clear --elements 4x4 --bits 1 --method greedy", Path("o/log.csv")
    run(f"{line} --out o --readings 20")
    *kept, last = path.read_text().splitlines(keepends=True)
    path.write_text("".join(kept) + last.partition("0x")[0])
    count = sum(x[0].isdigit() for x in kept)
    assert f"a log of {count} rows" in run("estimate o/log.csv")
    assert f"Resuming after the {count} " in run(f"{line} --out o --readings 30")
    assert path.read_text().splitlines(keepends=True)[: len(kept)] == kept


def test_only_the_head_holds_settings_and_it_holds_the_defaults_too(run):
    run("steer --simulate clear --elements 16x16 --bits 1 --readings 17 --out o")
    path = Path("o/log.csv")
    settings = settings_of(log_table(path))
    assert (settings.spacing, settings.direct) == ([0.5, 0.5], "unknown")
    assert settings.angles == settings.vertical_angles == [-1, 1]
    path.write_text(path.read_text() + "# floor = 3\n")
    assert vars(settings_of(log_table(path))) == vars(settings)
    # Hex of the OpenSourceRIS board's size does not make it that board.
    Path("bare.csv").write_text(path.read_text().rpartition("clear_0\n")[2])
    assert read_log("bare.csv", elements="16x16").pattern.surface.spacing == (0.5, 0.5)


def test_flags_override_a_logs_settings(log, run):
    assert "3x5 elements, angles in [-0.4, 0.406]" in run(f"estimate {log} --out a.npz")
    assert "[-0.1, 0.2]" in run(f"estimate {log} --angles -0.1 0.2 --out b.npz")


def test_a_log_cannot_name_a_program_or_a_file(log, refused):
    head, rest = log.read_text().split("\n", 1)
    Path("a.csv").write_text(f"{head}\n# board = command:touch x\n# site = street\n{rest}")
    assert vars(settings_of(log_table("a.csv"))) == vars(settings_of(log_table(log)))
    Path("b.csv").write_text(f"{head}\n# calibration = factors.npy\n{rest}")
    assert "not made of numbers" in refused("estimate b.csv")


def test_greedy_runs_on_the_same_bench_and_resumes_where_it_was(run):
    line = "steer --simulate office --elements 4x4 --bits 1 --method greedy"
    assert truth_db(run(f"{line} --out whole")) < 3
    run(f"{line} --out parts --readings 40")
    run(f"{line} --out parts")
    for folder in ("whole", "parts"):
        rows = [x.split(",") for x in Path(folder, "log.csv").read_text().splitlines()]
        codes = [int(x[2], 16) for x in rows if x[1:2] == ["greedy"]]
        assert len(codes) == 1 + 3 * 16 and codes[:2] == [0, 0x8000]


def test_a_coherent_run_is_logged_and_a_finished_one_is_left_as_it_is(run):
    line = "steer --simulate clear --elements 6x6 --bits 2 --receiver coherent --out o"
    line += " --readings 24 --loss-db 0"
    assert truth_db(run(line)) < 1
    before = Path("o/log.csv").read_text()
    assert truth_db(run(line)) < 1 and Path("o/log.csv").read_text() == before
    run("estimate o/log.csv")
    assert np.load("o/log_estimate.npz")["trusted"].all()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "--simulate office"),
        ("--simulate clear --meter command:x", "uses no devices"),
        ("--simulate clear --method greedy --follow", "do not follow"),
        ("--simulate clear --elements 8", "--bits or --states"),
        ("--simulate clear --settle-ms -1", "settle_ms must be"),
        ("--board usb:1 --meter command:x", "opensourceris:ADDRESS or command:ADDRESS"),
        ("--board command:x --meter command:x", "surface is not known"),
        ("--board opensourceris:x --meter visa:x", "needs a SCPI query"),
        ("--board opensourceris:x --meter visa:x --bits 2", "has 2 states"),
    ],
)
def test_misuse_gets_one_line_and_writes_nothing(refused, flags, words):
    assert words in refused(f"steer {flags}") and not list(Path().iterdir())
