"""Step a solver under a Lightning Trainer."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from irs_torch.core.progress import Progress, silent
from irs_torch.solvers.run import Result, Run

# The status that a shell gives a command ended by SIGTERM.
TERMINATED = 128 + signal.SIGTERM


class RunModule(LightningModule):
    """One training step is one solver step; training ends when the solver stops."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.run = run

    def forward(self) -> torch.Tensor:
        return self.run.options.expanded(self.run())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.run.optimizer

    def train_dataloader(self) -> range:
        return range(max(1, self.run.options.max_steps - self.run.steps))

    def training_step(self, batch: Any, batch_idx: int) -> None:
        if self.run.stop is None:
            self.run.step(self.optimizers(), self.manual_backward)
            if not self.trainer.barebones:
                self.log("loss", self.run.history[-1], prog_bar=True, batch_size=1)
        if self.run.stop is not None:
            self.trainer.should_stop = True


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


def _fit(trainer: Trainer, module: RunModule) -> None:
    """Lightning ends with status 0 after SIGTERM and 1 after Ctrl-C. Give each its own back."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module)
    except SystemExit as ending:
        if isinstance(ending.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        if not trainer.received_sigterm:
            raise
    if trainer.received_sigterm:
        raise SystemExit(TERMINATED)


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
        _fit(trainer, RunModule(run))
    return run.to(device).result()
