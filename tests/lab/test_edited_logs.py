"""A log that people edit, hold open or interrupt loses nothing."""

import csv
import io
import os
import random
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import irs_torch
from irs_torch.cli import main
from irs_torch.cli.captures import read_log
from irs_torch.config.settings import Settings
from irs_torch.lab.log.file import claimed
from irs_torch.lab.simulated import SimulatedBench

LINE, LOG = "steer --simulate clear --elements 4x4 --bits 1 --loss-db 0", Path("o/log.csv")
COUNT = 20


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    assert main(f"{LINE} --readings {COUNT} --out {folder}".split()) == 0
    return (folder / "log.csv").read_text()


@pytest.fixture(autouse=True)
def no_figure(monkeypatch):
    """Drawing it would be most of each resume here."""
    monkeypatch.setattr("irs_torch.plots.bench.steering_figure", lambda *_: None)
    monkeypatch.setattr("irs_torch.plots.style.render", lambda _: b"")


class Sheet:
    """A log as a spreadsheet holds it. ``kept`` is text that a person has put in."""

    def __init__(self, text):
        rows = list(csv.reader(text.splitlines()))
        self.head = [x for x in rows if x[0].startswith("#")]
        self.titles, *self.rows = rows[len(self.head) :]
        self.foot, self.kept = [], []
        self.separator, self.end, self.encoding, self.quoting = ",", "\n", "utf-8", 0

    def column(self, title, cells):
        at = min(len(self.titles), 1 + len(title) % 6)
        for row, cell in zip([self.titles, *self.rows], [title, *cells], strict=True):
            row.insert(at, cell)
        self.kept += [title, *(x.split("\n")[-1].replace(".", "") for x in cells if x[:1] == "x")]

    def drop(self, title):
        at = self.titles.index(title)
        for row in (self.titles, *self.rows):
            del row[at]

    def each(self, start, change):
        at = next(i for i, x in enumerate(self.titles) if x.lower().startswith(start))
        for row in self.rows:
            row[at] = change(row[at])

    def sort(self):
        at = next(i for i, x in enumerate(self.titles) if x.lower().startswith("power_db"))
        self.rows.sort(key=lambda row: float(row[at].replace(",", ".")))

    def say(self, where, text):
        where.append([text])
        self.kept.append(text)

    def save(self):
        text = io.StringIO()
        writer = csv.writer(
            text, delimiter=self.separator, lineterminator=self.end, quoting=self.quoting
        )
        rows = [*self.head, self.titles, *self.rows, *self.foot]
        writer.writerows(x + [""] * (len(self.titles) - len(x)) for x in rows)
        LOG.parent.mkdir(exist_ok=True)
        LOG.write_bytes(text.getvalue().encode(self.encoding))


def german(sheet):
    sheet.separator = ";"
    sheet.each("power_db", lambda x: x.replace(".", ","))


def renamed(sheet):
    sheet.titles[sheet.titles.index("power_db")] = "power_dbm"


HARMLESS = {
    "renamed": renamed,
    "column of text": lambda x: x.column("remark", [f"x, {i}\nxdoor {i}" for i in range(COUNT)]),
    "column of numbers": lambda x: x.column("temperature", ["21.5"] * COUNT),
    "comment": lambda x: x.say(x.head, "# f\u00fcr Halle 3"),
    "footer": lambda x: x.say(x.foot, "door was open"),
    "footer of two lines": lambda x: x.foot.append(["door was\nopen"]),
    "time renamed": lambda x: x.titles.__setitem__(0, "timestamp"),
    "first comment": lambda x: x.head.__setitem__(0, ["# Tuesday, second try"]),
    "sorted": Sheet.sort,
    "reversed": lambda x: x.rows.reverse(),
    "no stage": lambda x: x.drop("stage"),
    "no note": lambda x: x.drop("note"),
    "german": german,
    "tabs": lambda x: setattr(x, "separator", "\t"),
    "crlf": lambda x: setattr(x, "end", "\r\n"),
    "quotes": lambda x: setattr(x, "quoting", csv.QUOTE_ALL),
    "bom": lambda x: setattr(x, "encoding", "utf-8-sig"),
    "utf-16": lambda x: setattr(x, "encoding", "utf-16"),
    "cp1252": lambda x: setattr(x, "encoding", "cp1252"),
    "lower case": lambda x: x.each("setting", str.lower),
}
DOUBTFUL = {
    "another power": lambda x: x.column("power_mw", ["1e-7"] * COUNT),
    "local times": lambda x: x.each("time", lambda _: "25.12.2026 09:30"),
    "no head": lambda x: x.head.clear(),
    "a mean": lambda x: x.foot.append(["mean", "", "", "-70"]),
    "digits": lambda x: x.each("setting", lambda y: f"{int(y, 16):016b}"),
    "comment between": lambda x: x.say(x.foot, "# bits = 2"),
}


def pairs(text):
    return re.findall(r"(0x\w+),(-[\d.]+)", text)


SEEDS = [
    pytest.param(seed, marks=() if seed >= len(HARMLESS) + 14 else pytest.mark.slow)
    for seed in range(len(HARMLESS) + 22)
]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_reading_outlives_any_edits_and_a_resume(clean, seed, capsys, monkeypatch):
    """Each harmless edit alone, then random sets. In every third, the old readings turn stale."""
    rng, sheet, edits = random.Random(seed), Sheet(clean), HARMLESS | DOUBTFUL
    names = list(HARMLESS)[seed : seed + 1] or rng.sample(list(HARMLESS), 5)
    names += [list(DOUBTFUL)[seed // 2 % len(DOUBTFUL)]] * (len(names) > 1 and seed % 2)
    for name in names:
        edits[name](sheet)
    sheet.save()
    before, is_moved = LOG.read_bytes(), seed % 3 == 0
    if is_moved:
        monkeypatch.setattr(SimulatedBench, "_channel", lambda x: 3 + x._rest.sgn().flip(0))
    status = main(f"{LINE} --readings {COUNT + 6 + 44 * is_moved} --out o".split())
    printed = capsys.readouterr()
    if status:
        assert set(names) & set(DOUBTFUL), printed.err
        assert status == 2 and LOG.read_bytes() == before
        return
    assert f"Resuming after the {COUNT} " in printed.out
    assert ("set aside" in printed.out) == is_moved
    assert pairs(LOG.read_text().lower())[:COUNT] == pairs(clean.lower()) or "local times" in names
    assert sorted(pairs(LOG.read_text().lower())[:COUNT]) == sorted(pairs(clean.lower()))
    # The person's version is either still the log's start, or kept beside it.
    kept = Path("o/log_edited_1.csv")
    assert kept.read_bytes() == before if kept.exists() else LOG.read_bytes().startswith(before)
    y = read_log(LOG, Settings(), None)[1]
    assert y.shape == (1, COUNT + 6 + 44 * is_moved) and y[0, :COUNT].isnan().all() == is_moved


def test_a_log_of_one_cell_a_line_or_in_other_units_is_refused_and_left(clean, refused):
    LOG.parent.mkdir()
    for text, words in (
        ("".join(f'"{x}"\n' for x in clean.splitlines()), "holds no numbers"),
        (clean.replace("power_db", "power_mw").replace(",-", ","), "readings not as db"),
        (clean.replace("# goal", "# floor = 3\n# goal"), "differs in floor"),
        (clean.replace("format = 4", "format = 5"), "upgrade irs-torch"),
    ):
        LOG.write_text(text)
        assert words in refused(f"{LINE} --out o") and LOG.read_text() == text


def test_an_unclosed_quote_in_a_note_hides_no_later_row(clean, refused):
    lines = clean.splitlines()
    lines[-5] += '"moved left'
    lines[-2] += '"and back'
    Path("log.csv").write_text("\n".join(lines) + "\n")
    assert f"line {len(lines) - 4}: a quote does not close" in refused("estimate log.csv")


def test_force_keeps_the_old_log_until_a_reading_comes(clean, bench, refused):
    Sheet(clean).save()
    before, bench.analyser.faults["all"] = LOG.read_bytes(), lambda _: "ERR"
    assert "replied 'ERR'" in refused(bench.line("--force", places=False))
    assert LOG.read_bytes() == before


def test_a_resume_with_the_transmitter_off_leaves_no_reading_to_be_trusted(
    clean, refused, monkeypatch
):
    Sheet(clean).save()
    rng = random.Random(0)
    monkeypatch.setattr(SimulatedBench, "read", lambda _: rng.gauss(-100, 2))
    assert "do not follow" in refused(f"{LINE} --readings 40 --out o")
    assert (
        read_log(LOG, Settings(), None)[1][0].isfinite().tolist() == [True] * COUNT + [False] * 17
    )


def test_a_log_whose_spare_is_held_too_is_saved_at_the_end(clean, run, excel, monkeypatch):
    during(monkeypatch, {5: lambda: excel.add("log.csv"), 9: lambda: excel.add("log_spare.csv")})
    assert "log_new_1.csv, power.png" in run(f"{LINE} --readings {COUNT} --out o")
    assert pairs(Path("o/log_new_1.csv").read_text()) == pairs(clean)


def test_an_edited_title_and_sorted_rows_give_the_same_estimate(clean, run):
    Sheet(clean).save()
    run("estimate o/log.csv --out a.npz")
    sheet = Sheet(clean)
    for name in ("first comment", "sorted", "renamed"):
        HARMLESS[name](sheet)
    sheet.save()
    assert "order of their times" in run("estimate o/log.csv --out b.npz")
    assert Path("a.npz").read_bytes() == Path("b.npz").read_bytes()
    sheet.drop("time")
    sheet.save()
    assert "seems sorted by its readings" in run("estimate o/log.csv --out c.npz")


@pytest.mark.slow
def test_the_log_of_a_null_gives_a_null(run, monkeypatch):
    benches, send = [], SimulatedBench.send
    monkeypatch.setattr(SimulatedBench, "send", lambda x, s: benches.append(x) or send(x, s))
    run("steer --simulate clear --elements 6x6 --bits 1 --goal null --readings 60 --out o")

    def level(name):
        return abs(benches[0]._field(irs_torch.load(name).reflection[:, 0]))

    assert "goal is a null" in run("estimate o/log.csv --setting low.csv")
    run("estimate o/log.csv --log-goal gain --setting high.csv --force")
    # The noise has an amplitude of 1, and the 36 elements can add up to about 23.
    assert level("low.csv") < 1.5 and level("high.csv") > 10


def test_a_second_run_cannot_start_in_a_folder_that_has_no_reading_yet(refused, run):
    with claimed(LOG.parent):
        assert "another run is using o" in refused(f"{LINE} --out o --force")
    assert not LOG.parent.exists()
    run(f"{LINE} --out o --readings 17")
    assert {x.name for x in LOG.parent.iterdir()} == {"log.csv", "power.png", "setting.csv"}


def test_a_resume_without_budget_claims_no_level(clean, run):
    Sheet(clean).save()
    printed = run(f"{LINE} --out o --readings {COUNT}")
    assert "Nothing was read now" in printed and "setting reads" not in printed
    bits = "".join(map(str, irs_torch.load("o/setting.csv").state_indices[:, 0].tolist()))
    assert int(bits, 2) == int(pairs(clean)[-1][0], 16)


@pytest.mark.slow
def test_a_followed_log_past_the_limit_on_rows_resumes(clean, run):
    head, rows = re.split(r"(?<=note\n)", clean)
    rows = rows.splitlines(keepends=True)
    LOG.parent.mkdir()
    LOG.write_text(
        text := head + "".join(rows[0] for _ in range(2**16 + 1 - COUNT)) + "".join(rows)
    )
    printed = run(f"{LINE} --out o --follow --readings {2**16 + 10}")
    assert "Resuming after the 65537" in printed and LOG.read_text().startswith(text)
    assert LOG.read_text().count("\n") == text.count("\n") + 9


@pytest.fixture
def excel(monkeypatch):
    """Holds files as Windows lets it: they can be read, but neither written nor replaced."""
    held, opened, replaced = set(), Path.open, Path.replace

    def check(path):
        if Path(path).name in held:
            raise PermissionError(13, "Permission denied", str(path))

    def open_(path, mode="r", *more, **options):
        return ("r" not in mode and check(path)) or opened(path, mode, *more, **options)

    monkeypatch.setattr(Path, "open", open_)
    monkeypatch.setattr(Path, "replace", lambda path, to: check(to) or replaced(path, to))
    return held


def during(monkeypatch, events):
    """Do each event before the reading of its number."""
    read = SimulatedBench.read
    monkeypatch.setattr(SimulatedBench, "read", lambda x: (events.pop(x._count, str)(), read(x))[1])


def test_a_log_that_excel_holds_for_a_while_is_whole(clean, run, excel, monkeypatch):
    during(monkeypatch, {5: lambda: excel.add("log.csv"), 15: excel.clear})
    assert "held by another program" in run(f"{LINE} --readings {COUNT} --out o")
    assert pairs(LOG.read_text()) == pairs(clean) and not Path("o/log_spare.csv").exists()


def test_one_that_it_holds_to_the_end_resumes_from_the_spare(clean, run, excel, monkeypatch):
    during(monkeypatch, {5: lambda: excel.update(["log.csv", "setting.csv"])})
    assert "log_spare.csv, power.png, setting_new_1.csv" in run(
        f"{LINE} --readings {COUNT} --out o"
    )
    assert len(pairs(LOG.read_text())) == 5
    excel.clear()
    LOG.write_text(LOG.read_text() + "# saved on closing\n")
    assert f"Resuming after the {COUNT} " in run(f"{LINE} --readings {COUNT + 5} --out o")
    assert pairs(LOG.read_text())[:COUNT] == pairs(clean) and not Path("o/log_spare.csv").exists()
    assert "saved on closing" in Path("o/log_edited_1.csv").read_text()


def test_a_log_that_an_editor_saves_over_keeps_both(clean, run, monkeypatch):
    opened = []
    events = {
        5: lambda: opened.append(LOG.read_text()),
        15: lambda: LOG.write_text(opened[0] + "# hi"),
    }
    during(monkeypatch, events)
    assert "now log_edited_1.csv" in run(f"{LINE} --readings {COUNT} --out o")
    assert pairs(LOG.read_text()) == pairs(clean)
    assert Path("o/log_edited_1.csv").read_text().endswith("# hi")


def test_stale_readings_stay_stale_when_the_rows_are_sorted(root):
    sheet = Sheet(re.sub(r"# stale.*\n", "", text := (root / "tests/data/log_4.csv").read_text()))
    sheet.sort()
    sheet.foot = [[x] for x in re.findall(r"# stale.*", text)]
    sheet.save()
    first, second = (read_log(x, Settings(), None)[1] for x in (root / "tests/data/log_4.csv", LOG))
    assert first.nan_to_num().equal(second.nan_to_num())
    assert first[0].isnan().nonzero().flatten().tolist() == [14, 15]


@pytest.mark.parametrize("version", [1, 2, 4])
def test_a_log_of_each_format_opens_and_resumes(root, run, version):
    LOG.parent.mkdir()
    LOG.write_text(text := (root / f"tests/data/log_{version}.csv").read_text())
    assert ("lower bounds" in run("estimate o/log.csv")) == (version == 2)
    printed = run(f"{LINE} --out o --readings 26" + " --ceiling -73" * (version == 2))
    assert "Resuming after the 20" in printed and LOG.read_text().startswith(text)


@pytest.mark.parametrize(
    "name", ["SIGTERM", *(pytest.param(x, marks=pytest.mark.slow) for x in ("SIGHUP", "SIGINT"))]
)
def test_a_signal_under_bootstrap_leaves_the_best_setting(bench, root, environment, name):
    if not (root / ".venv/installed.toml").exists():
        pytest.skip("bootstrap has not set up .venv")
    number, line = getattr(signal, name), bench.line("--loss-db 0", places=False)
    command = [sys.executable, root / "train/bootstrap.py", *line.split()]
    with subprocess.Popen(
        command,
        env=environment | {"PYVISA_LIBRARY": "@py"},
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as child:
        bench.analyser.faults[19] = lambda _: child.send_signal(number) or time.sleep(0.1)
        assert child.wait(120) == 128 + number
    assert_best_is_on(bench)


def assert_best_is_on(bench):
    rows = [(float(x), int(code, 16)) for code, x in pairs(LOG.read_text())]
    bits = "".join(str(int(x < 0)) for x in bench.board.signs())
    assert len(rows) == 18 and (max(rows)[0], int(bits, 2)) in rows
    assert (irs_torch.load("o/setting.csv").reflection[:, 0].numpy() == bench.board.signs()).all()


def test_a_closed_terminal_and_a_second_signal_leave_it_too(bench, request):
    number = signal.SIGHUP
    before = signal.signal(number, lambda *_: None)
    request.addfinalizer(lambda: signal.signal(number, before))
    bench.analyser.faults[19] = lambda _: (
        os.kill(os.getpid(), number) or os.kill(os.getpid(), number)
    )
    assert main(bench.line("--loss-db 0", places=False).split()) == 128 + number
    assert_best_is_on(bench)
