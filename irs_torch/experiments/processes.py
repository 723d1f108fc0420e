"""Start a sweep's processes, or join those that torchrun or srun started.

Fabric's own launcher runs the main module again, which fails under pip's Windows launcher, and it
takes a SLURM batch script for srun. So Fabric is only told who is who.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, NoReturn

import torch
from lightning.fabric import Fabric
from lightning.fabric.strategies import DDPStrategy

from irs_torch.core.errors import InputError, warn
from irs_torch.experiments.cluster import LOOPBACK, Cluster, Place, given_place
from irs_torch.experiments.trainer import TERMINATED, quiet_lightning

_PARENT = "IRS_TORCH_PARENT"
_JOIN_SECONDS, _END_SECONDS, _POLL_SECONDS = 900, 5, 0.1


def _start(place: Place, rank: int, arguments: Sequence[str]) -> subprocess.Popen[bytes]:
    names = {
        **dict.fromkeys(("RANK", "LOCAL_RANK"), rank),
        **dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), place.size),
        "MASTER_ADDR": place.address,
        "MASTER_PORT": place.port,
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        _PARENT: os.getpid(),
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "irs_torch", *arguments],
        env=os.environ | {name: str(value) for name, value in names.items()},
        # The first process prints the notes, and answers Ctrl-C for all.
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )


def _end(workers: list[subprocess.Popen[bytes]]) -> None:
    for worker in workers:
        worker.terminate()
    for worker in workers:
        with suppress(subprocess.TimeoutExpired):
            worker.wait(_END_SECONDS)
        worker.kill()
        worker.wait()


def _follow(parent: int) -> None:
    """A worker must not outlive a first process that was killed."""
    while os.getppid() == parent:
        time.sleep(_POLL_SECONDS)
    os._exit(TERMINATED)


def _watch(workers: list[subprocess.Popen[bytes]], size: int, met: threading.Event) -> None:
    """Torch would wait out its whole timeout, in a call that nothing can interrupt."""
    due = time.monotonic() + _JOIN_SECONDS
    while not met.wait(_POLL_SECONDS):
        if any(worker.poll() for worker in workers) or time.monotonic() > due:
            print(
                f"error: the {size} processes did not all start; see any message above, and check "
                "that each task runs this command and can reach the first machine",
                file=sys.stderr,
                flush=True,
            )
            for worker in workers:
                worker.kill()
            os._exit(2)


@contextmanager
def _ending_on_sigterm(speaks: bool) -> Iterator[None]:
    """Unwind, so that workers are ended and no half-written file is left."""

    def end(*_: object) -> NoReturn:
        if speaks:
            with suppress(OSError):
                os.write(2, b"terminated; run the same command again to go on\n")
        raise SystemExit(TERMINATED)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual or signal.SIG_DFL)


def wait_for_all(fabric: Fabric) -> None:
    """A barrier that signals can interrupt."""
    if fabric.world_size > 1:
        try:
            arrival: Any = torch.distributed.barrier(async_op=True)
            while not arrival.is_completed():
                time.sleep(_POLL_SECONDS)
            arrival.wait()
        except RuntimeError:
            raise InputError(
                "another process of the sweep was stopped, perhaps for lack of memory; "
                "run the same command again to go on"
            ) from None


@contextmanager
def processes(devices: int, arguments: Sequence[str]) -> Iterator[Fabric]:
    """Fabric over all processes. Those that we start run ``irs-torch`` with ``arguments``."""
    env, met = os.environ, threading.Event()
    place = given_place(env)
    workers: list[subprocess.Popen[bytes]] = []
    if place and devices > 1 and not place.rank:
        warn(f"the launcher started {place.size} processes, so --devices is not used")
    elif not place and devices == 1 and int(env.get("SLURM_NTASKS", 1)) > 1:
        warn("this is one process, though SLURM reserved more; start it with srun or --devices")
    if _PARENT in env and os.name == "posix":
        threading.Thread(target=_follow, args=[int(env[_PARENT])], daemon=True).start()
    try:
        if place is None and devices > 1:
            with socket.create_server((LOOPBACK, 0)) as free:
                place = Place(size=devices, port=free.getsockname()[1])
            for rank in range(1, devices):
                workers.append(_start(place, rank, arguments))
        place = place or Place()
        threading.Thread(target=_watch, args=(workers, place.size, met), daemon=True).start()
        # Processes meet only at the start and the end, which may be days apart.
        strategy: Any = DDPStrategy(timeout=timedelta(days=30)) if place.size > 1 else "auto"
        with quiet_lightning():
            fabric = Fabric(
                accelerator="cpu",
                strategy=strategy,
                devices=1,
                num_nodes=place.size,
                plugins=[Cluster(place)],
            )
            fabric.launch()
        met.set()
        if torch.cuda.is_available():
            torch.cuda.set_device(place.local_rank % torch.cuda.device_count())
        with _ending_on_sigterm(speaks=not place.rank):
            yield fabric
        if place.size > 1:
            torch.distributed.destroy_process_group()
    finally:
        met.set()
        _end(workers)
