"""The solvers under Lightning, which nothing else in the package imports."""

import inspect
import json
import logging
import signal
import warnings
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from irs_torch.config.case import resolve
from irs_torch.config.keywords import settings_from, settings_help
from irs_torch.config.settings import OPTIONS, Dimensions
from irs_torch.experiments.designs import describe
from irs_torch.experiments.prepare import prepare
from irs_torch.optim.run import STEP_CAP, Result, Run
from irs_torch.optim.solvers import SOLVERS, PgmRun
from irs_torch.pattern import Pattern
from irs_torch.utils.errors import InputError, choice, warn
from irs_torch.utils.terminal import Progress, silent

_PROGRESS = ("steps", "seconds", "stop")
# These leave float64 parameters, and the arithmetic on them, as they are.
_PRECISIONS = ("32-true", "64-true", "bf16-mixed")
# Settings that may change on resuming from a checkpoint, since the loss does not depend on them.
_FREE = ("max_steps", "tolerance", "device", "init", "trials", "effort", "estimator")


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
                self.log("loss", self.run.histories[0][-1], prog_bar=True, batch_size=1)
        if self.run.stop is not None:
            self.trainer.should_stop = True


def drive_with_lightning(run: Run, progress: Progress = silent) -> Result:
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


def _primitives(settings: dict[str, Any]) -> dict[str, Any]:
    """Those settings that a checkpoint can hold, since it loads with weights_only."""
    plain = {k: x for k, x in settings.items() if isinstance(x, str | int | float | list | None)}
    plain = {k: x for k, x in plain.items() if not (k == "init" and isinstance(x, list))}
    return dict(json.loads(json.dumps(plain)))


def _rewind(progress: Any) -> Any:
    """Lightning's nested counters, all back at zero."""
    if isinstance(progress, dict):
        return {name: _rewind(x) for name, x in progress.items()}
    return type(progress)()


class DesignModule(RunModule):
    """Design with continuous phases under your own ``Trainer``, loggers and callbacks.

    The keywords are those of ``irs_torch.design``. The module logs ``loss``; calling it returns
    the current W, and ``pattern()`` the result. With the learned objective it also logs
    ``val_loss``, on fixed draws that no step sees. The trainer must use the ``device`` given here.
    A checkpoint cannot hold a function, site, prior or receiver: give it again when you load.
    """

    def __init__(self, method: str = "pgm", **settings: Any) -> None:
        method = str(choice("method", method, SOLVERS))
        case = resolve(told := settings_from({"method": method, **settings}))
        given = {name: x for name, x in told.given().items() if name in settings}
        given |= told.given(Dimensions)
        task = prepare(case, method)
        if (case.world.states and not task.loss.is_noisy) or case.restarts > 1:
            raise InputError(
                "this module makes one run, with states only for the learned objective; "
                "use design for the others, or for restarts"
            )
        super().__init__(task.run())
        if not task.loss.is_noisy:
            # Lightning runs a validation loop only for a module that has these.
            self.validation_step = self.val_dataloader = None  # type: ignore[assignment,method-assign]
        self._about = describe(case, method, task)
        self._home = task.start.device
        plain = _primitives(given)
        # A starting matrix need not be given again on loading: the saved weights replace it.
        self._objects = sorted(given.keys() - plain.keys() - {"init"})
        # save_hyperparameters compares this frame's arguments by ==, which fails on an array.
        settings = {}
        self.save_hyperparameters({"method": method, **plain})

    def val_dataloader(self) -> range:
        return range(1)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.log(
            "val_loss",
            self.run.loss.validation(self.run.result_matrix()),
            prog_bar=True,
            batch_size=1,
        )

    def _check_double(self) -> None:
        if any(x.dtype != torch.float64 for x in self.parameters()):
            raise InputError("the module was cast below float64, which spoils W; build it again")

    def setup(self, stage: str) -> None:
        # This hook comes before Lightning casts or moves the weights.
        precision, device = self.trainer.precision, self.trainer.strategy.root_device
        if precision not in _PRECISIONS:
            raise InputError(
                f"precision={precision!r} is too low for a design, which runs in float64; "
                "leave the Trainer's precision at its default"
            )
        if (device.type, device.index or 0) != (self._home.type, self._home.index or 0):
            which = "" if self._home.index is None else f", devices=[{self._home.index}]"
            raise InputError(
                f"the loss is on {self._home} but the Trainer on {device}; give the Trainer "
                f"accelerator={self._home.type!r}{which}, or the module device={str(device)!r}"
            )
        self._check_double()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"] = {
            **{name: getattr(self.run, name) for name in _PROGRESS},
            "history": list(self.run.histories[0]),
            "settings": _primitives(self._about["settings"]),
            "objects": self._objects,
        }
        if isinstance(self.run, PgmRun):
            checkpoint["run"]["parts"] = torch.view_as_real(self.run().detach().T.contiguous())

    def _changes(self, saved: dict[str, Any]) -> list[str]:
        """The settings that differ from a checkpoint's, if this module can go on from it."""
        now = _primitives(self._about["settings"])
        old = saved.get("settings", now)
        changed = [k for k in {**old, **now} if old.get(k) != now.get(k)]
        for name in saved.get("objects", ()):
            if name in changed and name not in (*self._objects, *self.hparams):
                raise InputError(
                    f"a checkpoint cannot hold the {name} that this one was made with; "
                    f"give it again, as in load_from_checkpoint(path, {name}=...)"
                )
        for name in {"method", "elements", "pilots", "groups"}.intersection(changed):
            raise InputError(
                f"the checkpoint has {name}={old.get(name)!r}, not {now.get(name)!r}; "
                "use its settings"
            )
        self._about["settings"]["init"] = old["init"]
        return changed

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        run, saved = self.run, checkpoint["run"]
        changed = self._changes(saved)
        if "settings" not in saved and not (
            checkpoint.get("hyper_parameters") or self.hparams.keys() - {"method"}
        ):
            warn(
                "the checkpoint does not hold its settings; give them again, or the defaults apply"
            )
        if others := [name for name in changed if name not in _FREE]:
            warn(f"the checkpoint was made with another {', '.join(others)}; the new one applies")
        for name in _PROGRESS:
            setattr(run, name, saved[name])
        run.histories = [list(saved["history"])]
        run.clock = torch.linspace(0, run.seconds, run.steps + 1).tolist()
        if isinstance(run, PgmRun):
            # PGM goes on from W itself, which earlier releases kept among the weights.
            weights = checkpoint["state_dict"]
            parts = saved["parts"] if "parts" in saved else weights.pop("run.parts")
            run.pattern.hold(torch.view_as_complex(parts).T.to(self._home))
            weights |= self.state_dict()
        if run.stop in (None, STEP_CAP) or others or "tolerance" in changed:
            run.stop = STEP_CAP if run.steps >= run.options.max_steps else None
        for state in checkpoint.get("optimizer_states", ()):
            for old, new in zip(state["param_groups"], run.optimizer.param_groups, strict=True):
                old["lr"] = new["lr"]
        # The whole run is one epoch, which Lightning counts as over however early it was stopped.
        loop = checkpoint.get("loops", {}).get("fit_loop", {})
        if run.stop is None:
            for name in {"epoch_progress", "epoch_loop.batch_progress"} & loop.keys():
                loop[name] = _rewind(loop[name])

    def pattern(self) -> Pattern:
        """The pattern so far, ready for ``irs_torch.save``."""
        self._check_double()
        return Pattern(**vars(self.run.to(self._home).result()), **self._about)


DesignModule.__doc__ = inspect.cleandoc(DesignModule.__doc__ or "") + settings_help(OPTIONS)
