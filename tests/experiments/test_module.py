import csv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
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
    options = {"logger": False, "enable_checkpointing": False, "max_epochs": -1} | options
    return Trainer(accelerator="cpu", enable_progress_bar=False, **options)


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


def saved(module, **options):
    first = trainer(max_epochs=1, **options)
    first.fit(module)
    first.save_checkpoint("half.ckpt")
    return "half.ckpt"


@pytest.mark.parametrize("method", ["pgm", "adam", "lbfgs"])
@pytest.mark.parametrize("stopper", ["trainer", "cap", "callback"])
def test_one_epoch_resumes_however_the_run_was_stopped(method, stopper):
    module = DesignModule(method, **CASE | ({"max_steps": 4} if stopper == "cap" else {}))
    if stopper == "callback":
        keeper = ModelCheckpoint(".", "at{step}", every_n_train_steps=4, save_top_k=-1)
        trainer(max_epochs=1, callbacks=[keeper], enable_checkpointing=True).fit(module)
        path = "atstep=4.ckpt"
    else:
        path = saved(module, **({"max_steps": 4} if stopper == "trainer" else {}))
    module, fitter = DesignModule.load_from_checkpoint(path, max_steps=12), trainer(max_epochs=1)
    fitter.fit(module, ckpt_path=path)
    found, expected = module.pattern(), irs_torch.design(method=method, **CASE)
    assert (found.steps, fitter.global_step, found.stop) == (12, 12, expected.stop)
    assert torch.equal(found.W, expected.W) and torch.allclose(found.history, expected.history)


def test_a_finished_run_stays_finished():
    module = DesignModule(**CASE)
    again = DesignModule.load_from_checkpoint(saved(module))
    trainer().fit(again, ckpt_path="half.ckpt")
    assert again.pattern().steps == 12 and torch.equal(again.pattern().W, module.pattern().W)


def test_surfaces_numpy_values_and_a_start_survive_a_checkpoint():
    module = DesignModule(
        np.str_("adam"),
        elements=irs_torch.Surface(2, 4, (0.4, 0.3)),
        pilots=np.int64(3),
        snr_db=np.float32(7),
        angles=np.array([0, 0.5]),
        init=irs_torch.baseline("random", 8, 3, seed=5).numpy(),
        max_steps=2,
    )
    back = DesignModule.load_from_checkpoint(saved(module), weights_only=True).pattern()
    expected = module.pattern()
    assert (back.surface, back.settings) == (expected.surface, expected.settings)
    assert torch.equal(back.W, expected.W) and torch.equal(back.history, expected.history)


def test_what_a_checkpoint_cannot_hold_is_asked_for():
    def loss(W):
        return W.sum().abs()

    module = DesignModule(objective=loss, **CASE)
    with pytest.raises(irs_torch.InputError, match="objective="):
        DesignModule.load_from_checkpoint(saved(module))
    back = DesignModule.load_from_checkpoint("half.ckpt", objective=loss)
    assert torch.equal(back.pattern().history, module.pattern().history)
    with pytest.raises(irs_torch.InputError, match="pilots=3"):
        DesignModule.load_from_checkpoint("half.ckpt", objective=loss, pilots=4)
    with pytest.warns(irs_torch.InputWarning, match="another snr_db"):
        DesignModule.load_from_checkpoint("half.ckpt", objective=loss, snr_db=9)


@pytest.mark.parametrize("method", ["pgm", "adam", "lbfgs"])
def test_a_precision_gives_the_same_pattern_or_is_refused(method):
    expected = irs_torch.design(method=method, **CASE).W
    module = DesignModule(method, **CASE)
    for precision in ("16-true", "bf16-true"):
        with pytest.raises(irs_torch.InputError, match=precision):
            trainer(precision=precision).fit(module)
    trainer(precision="64-true").fit(module)
    trainer(precision="bf16-mixed").fit(mixed := DesignModule(method, **CASE))
    assert torch.equal(module.pattern().W, expected) and torch.equal(mixed.pattern().W, expected)
    with pytest.raises(irs_torch.InputError, match="float64"):
        module.float().pattern()


def test_the_index_of_a_device_counts():
    """CUDA is mocked: only the devices' names are compared."""
    module = DesignModule(**CASE)
    module._home = torch.device("cuda:1")
    strategy = SimpleNamespace(root_device=torch.device("cuda:0"))
    module.trainer = SimpleNamespace(precision="32-true", strategy=strategy)
    with pytest.raises(irs_torch.InputError, match=r"cuda:1.*devices=\[1\]"):
        module.setup("fit")
    moved = []
    module.run.to = lambda device: moved.append(device) or module.run
    module.pattern()
    assert moved == [torch.device("cuda:1")]
