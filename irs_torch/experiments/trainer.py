"""Step a solver under a Lightning Trainer."""

import logging
import signal
import warnings
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from irs_torch.core.progress import Progress, silent
from irs_torch.solvers.run import Result, Run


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


def drive_with_lightning(run: Run, progress: Progress = silent) -> Result:
    """Step a run to its end under a bare Trainer."""
    device, on_interrupt = next(run.parameters()).device, signal.getsignal(signal.SIGINT)
    # Lightning would repeat its banners for every job.
    for name in ("pytorch", "fabric"):
        logging.getLogger(f"lightning.{name}").setLevel(logging.ERROR)
    # Under SLURM it resumes from any hpc_ckpt file in its folder, so each design gets an empty one.
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index],
            max_epochs=1,
            barebones=True,
            default_root_dir=folder,
            # Each job is alone, whatever cluster its process belongs to.
            plugins=[LightningEnvironment()],
        )
        try:
            trainer.fit(RunModule(run))
        except SystemExit as ending:
            # Lightning turns an interruption into an exit, and then ignores Ctrl-C.
            signal.signal(signal.SIGINT, on_interrupt)
            raise (ending.__context__ or KeyboardInterrupt()) from None
    return run.to(device).result()
