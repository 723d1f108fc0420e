import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import irs_torch
from irs_torch.cli import main
from irs_torch.cli.commands import COMMANDS
from irs_torch.config.scenario import RECEIVERS
from irs_torch.estimators import ESTIMATORS
from irs_torch.io.export import FORMATS
from irs_torch.losses.objectives import OBJECTIVES
from irs_torch.optim.solvers import SOLVERS
from irs_torch.physics.baselines import BASELINES
from irs_torch.utils import names, threads
from irs_torch.utils.terminal import ProgressLine


def test_help_and_flag_errors_come_without_torch(environment):
    script = """
import contextlib, sys, irs_torch.cli
for command in ([], ["design"], ["estimate"], ["sweep"]):
    with contextlib.suppress(SystemExit):
        irs_torch.cli.main([*command, "--help"])
for flags in ("--pilots 0", "--elements 4y4", "--method sgd", "--angles 1 0", "--pilot 3"):
    assert irs_torch.cli.main(["design", *flags.split()]) == 2
assert not {"torch", "numpy"} & sys.modules.keys()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "examples:" in done.stdout and "--zone-weight" not in done.stdout


@pytest.mark.parametrize("command", COMMANDS)
def test_help_fits_a_screen_or_two_and_the_rest_is_a_flag_away(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    texts = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit):
            main([command, flag])
        texts.append(capsys.readouterr().out)
    short, whole = (set(re.findall(r"(?m)^  --[\w-]+", x)) for x in texts)
    assert len(texts[0].splitlines()) <= 60 and short <= whole
    assert len(short) == 1 + len(COMMANDS[command].usual.split())


def test_the_words_of_the_flags_are_those_of_the_tables():
    estimators = dict.fromkeys(name for table in ESTIMATORS.values() for name in table)
    tables = (SOLVERS, BASELINES, OBJECTIVES, estimators, RECEIVERS, FORMATS)
    words = (
        names.SOLVERS,
        names.BASELINES,
        names.OBJECTIVES,
        names.ESTIMATORS,
        names.RECEIVERS,
        names.FORMATS,
    )
    assert tuple(map(tuple, tables)) == words


@pytest.mark.parametrize(
    ("elements", "variable", "at_import", "used"),
    [(8, None, 2, 1), (4096, None, 2, 2), (8, "2", 2, 2), (8, None, 4, 2)],
)
def test_threads_follow_the_work_and_the_users_choice(
    monkeypatch, request, elements, variable, at_import, used
):
    before, seen = torch.get_num_threads(), set()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(2)
    monkeypatch.setattr(threads, "_AT_IMPORT", at_import)
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": variable} if variable else {})

    def loss(W):
        seen.add(torch.get_num_threads())
        return W.real.sum()

    irs_torch.design(elements, objective=loss, max_steps=1)
    assert seen == {used} and torch.get_num_threads() == 2


def test_long_work_shows_a_bar_and_quick_work_none(capsys):
    with ProgressLine() as line:
        line("trials", 5, 100)
        assert not capsys.readouterr().err
        line.start_t -= 10
        line.last_print_t -= 10
        line("trials", 25, 100)
        assert "trials:  25%|#" in capsys.readouterr().err


def test_a_thread_that_starts_meanwhile_keeps_all_its_threads(monkeypatch, request):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(2)
    monkeypatch.setattr(threads, "_AT_IMPORT", 2)
    monkeypatch.setattr(os, "environ", {})
    with ThreadPoolExecutor(1) as pool, threads.threads_for(1):
        assert (torch.get_num_threads(), pool.submit(torch.get_num_threads).result()) == (1, 2)
