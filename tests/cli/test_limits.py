"""Limits are met before the work, and work in blocks gives the same answer."""

from pathlib import Path

import pytest
import torch

import irs_torch
from irs_torch.estimators.power import search
from irs_torch.estimators.power import search as scan
from irs_torch.losses import channel
from irs_torch.optim.run import Run


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(Run, "__init__", lambda *_: pytest.fail("a solver was started"))
    monkeypatch.setattr(
        "irs_torch.cli.captures.read_pair", lambda _: pytest.fail("a file was read")
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--elements 64x64 --pilots 32 --adaptive", "too many angles to adapt over"),
        ("--elements 4097 --estimator lmmse", "for lmmse"),
        ("--elements 4096 --pilots 456", "the channel objective's limit"),
    ],
)
def test_a_design_meets_its_later_limits_first(no_work, refused, flags, words):
    assert words in refused(f"design {flags}")


@pytest.mark.parametrize(
    "command", ["design", "estimate w y", "calibrate w y", "steer --simulate clear"]
)
def test_the_output_is_checked_first(no_work, refused, command):
    Path("file").touch()
    assert "not a folder that can be written" in refused(f"{command} --out file/out.npz")


def test_the_curve_leaves_out_what_is_past_a_limit(run, monkeypatch):
    case = "--site street --objective channel --estimator ml --paths 1 --max-steps 2 --trials 4"
    limit = channel.PathLoss.check_size
    monkeypatch.setattr(channel.PathLoss, "check_size", lambda x, n: limit(x, n + 2**30 * (n > 6)))
    assert "no point at 12 pilots" in run(f"design --elements 8 --pilots 6 {case} --out out")
    assert {x[0] for x in Path("out/pilots.csv").read_text().splitlines()[1:]} == {"3", "6"}


@pytest.mark.parametrize("shared", [(), ("snapshots",)])
def test_a_power_search_in_blocks_finds_the_same(monkeypatch, generator, shared):
    W = irs_torch.baseline("random", 16, 12)
    truth = irs_torch.sample_channels(16, 2, paths=1, snapshots=5, generator=generator)
    y = irs_torch.observe(W, truth, snr_db=10, generator=generator).abs()
    case = {"receiver": "power", "units": "amplitude", "estimator": "ml", "shared": shared}
    whole = irs_torch.estimate(y, W, 1, **case)
    monkeypatch.setattr(scan, "per_block", lambda *_: 3)
    monkeypatch.setattr(search, "per_block", lambda *_: 2)
    assert torch.allclose(irs_torch.estimate(y, W, 1, **case).channel, whole.channel, atol=1e-4)
