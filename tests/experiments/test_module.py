import csv
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger

import irs_torch
from irs_torch.experiments import DesignModule

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
CASE = {"elements": 8, "pilots": 3, "paths": 1, "max_steps": 12}


class Counter(Callback):
    steps = backwards = 0

    def on_before_optimizer_step(self, *arguments):
        self.steps += 1

    def on_after_backward(self, *arguments):
        self.backwards += 1


def trainer(**options):
    options = {"logger": False, "enable_checkpointing": False} | options
    return Trainer(accelerator="cpu", max_epochs=-1, enable_progress_bar=False, **options)


@pytest.mark.parametrize("method", ["pgm", "adam", "lbfgs"])
def test_lightning_gives_the_plain_result_with_loggers_and_callbacks(method):
    module, counter = DesignModule(method, **CASE), Counter()
    fitter = trainer(logger=CSVLogger("logs"), callbacks=[counter], log_every_n_steps=1)
    fitter.fit(module)
    expected = irs_torch.design(method=method, **CASE)
    assert torch.equal(module.pattern().W, expected.W)
    assert fitter.global_step == expected.steps <= min(counter.steps, counter.backwards)
    with next(Path("logs").rglob("metrics.csv")).open() as file:
        logged = [float(row["loss"]) for row in csv.DictReader(file)]
    assert logged == pytest.approx(expected.history[:-1].tolist(), rel=1e-5)


@pytest.mark.parametrize("method", ["pgm", "adam"])
def test_a_checkpoint_resumes_to_the_same_pattern(method):
    first = trainer(max_steps=4)
    first.fit(DesignModule(method, **CASE))
    first.save_checkpoint("half.ckpt")
    module = DesignModule.load_from_checkpoint("half.ckpt", weights_only=True)
    trainer().fit(module, ckpt_path="half.ckpt", weights_only=True)
    expected = irs_torch.design(method=method, **CASE)
    assert torch.equal(module.pattern().W, expected.W)
    assert torch.equal(module.pattern().history, expected.history)
