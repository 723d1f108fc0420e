"""The solvers as a LightningModule."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Unpack

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from irs_torch.core.errors import InputError, choice
from irs_torch.core.progress import Progress, silent
from irs_torch.scenario.pattern import Pattern
from irs_torch.settings.keywords import ModuleKeywords, lists_settings
from irs_torch.settings.resolve import resolve
from irs_torch.solvers import SOLVERS
from irs_torch.solvers.run import Result, Run
from irs_torch.tasks.design import describe, prepare


class _RunModule(LightningModule):
    """One training step is one solver step; training ends when the solver stops."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.run = run

    def forward(self) -> torch.Tensor:
        W: torch.Tensor = self.run()
        return W

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.run.optimizer

    def train_dataloader(self) -> range:
        return range(self.run.options.max_steps)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        if self.run.stop is None:
            self.run.step(self.optimizers(), self.manual_backward)
            if not self.trainer.barebones:
                self.log("loss", self.run.history[-1], prog_bar=True, batch_size=1)
        if self.run.stop is not None:
            self.trainer.should_stop = True


@lists_settings()
class DesignModule(_RunModule):
    """Design with continuous phases under your own ``Trainer``, loggers and callbacks.

    The keywords are those of ``irs_torch.design``. The module logs ``loss``; calling it returns
    the current W, and ``pattern()`` the result. The trainer must use the ``device`` given here.
    """

    def __init__(self, method: str = "pgm", **settings: Unpack[ModuleKeywords]) -> None:
        resolved = resolve({"method": choice("method", method, SOLVERS), **settings})
        if resolved.world.states or resolved.restarts > 1:
            raise InputError(
                "this module makes one continuous run; use design for states or restarts"
            )
        task = prepare(resolved, method)
        super().__init__(SOLVERS[method](task.loss, task.start, task.options))
        self._about, self._kind = describe(resolved, method, task), task.start.device.type
        plain = str | int | float | list | tuple | None
        if all(isinstance(value, plain) for value in settings.values()):
            # Checkpoints load with weights_only, so they may hold only primitives.
            self.save_hyperparameters({"method": method, **settings})

    def on_fit_start(self) -> None:
        if self.device.type != self._kind:
            raise InputError(f"the loss is on {self._kind}; give the Trainer that accelerator")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"] = {
            k: getattr(self.run, k) for k in ("history", "steps", "seconds", "stop")
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name in ("history", "steps", "seconds", "stop"):
            setattr(self.run, name, checkpoint["run"][name])

    def pattern(self) -> Pattern:
        """The pattern so far, ready for ``irs_torch.save``."""
        return Pattern(**vars(self.run.to(self._kind).result()), **self._about)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide the banners and tips that Lightning would repeat for every job."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def drive_with_lightning(run: Run, progress: Progress = silent) -> Result:
    """Step a run to its end under a bare Trainer."""
    device = next(run.parameters()).device
    with quiet_lightning():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index],
            max_epochs=1,
            barebones=True,
            # Each job is alone, whatever cluster its process belongs to.
            plugins=[LightningEnvironment()],
        )
        trainer.fit(_RunModule(run))
    return run.to(device).result()
