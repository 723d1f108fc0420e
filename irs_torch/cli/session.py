"""A run on a bench with its folder: the log, a resume, signals, and what is saved at the end."""

import argparse
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from irs_torch.cli.devices import Devices, quirks
from irs_torch.experiments.setup import Setup
from irs_torch.lab.bench import NoReading
from irs_torch.lab.log.file import LogFile, claimed
from irs_torch.lab.log.record import Record
from irs_torch.lab.run import BenchRun
from irs_torch.lab.simulated import SimulatedBench
from irs_torch.live.follow import WINDOW
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, real
from irs_torch.utils.signals import Signalled, Signals

_SETTLE_MS = 50.0


class Session:
    """``devices`` have ``send`` and ``read``."""

    def __init__(self, args: argparse.Namespace, setup: Setup, follow: bool = False) -> None:
        self._args, self._setup, self._follow = args, setup, follow
        settle_ms = _SETTLE_MS * (not args.simulate) if args.settle_ms is None else args.settle_ms
        self._settle_s = real("settle_ms", settle_ms, 0, 6e4) / 1000
        self.folder = args.out or Path(
            "checkpoints", time.strftime(f"{args.command}_%Y%m%d_%H%M%S")
        )
        self.devices: Any
        if args.simulate:
            self.devices = SimulatedBench(args.simulate, setup, follow, quirks(args))
        else:
            self.devices = Devices(args, setup)

    def _drive(self, run: BenchRun, log: LogFile, title: str) -> Record:
        """Whatever ends it, what there is gets saved."""
        bench = run.bench
        bench.settle_s, bench.watcher = self._settle_s, (record := Record(log, run))
        log.resume(bench, WINDOW if self._follow else limits.LOG_ROWS)
        for row in bench.rows:
            record.keep(row)
        with ExitStack() as stack:
            if not self._args.simulate:
                self.devices.open(stack)
            if bench.taken:
                earlier = f"the {bench.taken} readings in {log.path}"
                print(f"Resuming after {earlier}; --force starts afresh.")
            signals = stack.enter_context(Signals())
            try:
                with record.line:
                    run()
            except NoReading:
                raise InputError(self.devices.failure) from None
            except KeyboardInterrupt as error:
                if run.final is not None:
                    print("The best setting so far is on the board.")
                if not self._follow:
                    raise
                run.stop = error.name if isinstance(error, Signalled) else "Ctrl-C"
            finally:
                signals.is_held = True
                if any(not math.isnan(x) for x in record.levels.values()):
                    saved = record.save(self._setup, title)
                    print(f"Saved in {log.path.parent}: {', '.join(saved)}")
        return record

    @contextmanager
    def driven(self, run: BenchRun, about: Mapping[str, str], title: str) -> Iterator[Record]:
        """The folder stays this run's own until the block ends."""
        args, seed = self._args, self._setup.values["seed"]
        name = "_".join([args.simulate, str(seed), *quirks(args)]) if args.simulate else "real"
        with claimed(self.folder):
            log = LogFile(
                self.folder / "log.csv", self._setup, {**about, "bench": name}, args.force
            )
            yield self._drive(run, log, title)
