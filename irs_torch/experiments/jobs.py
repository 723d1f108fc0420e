"""Independent jobs, on this machine with joblib or on SLURM with submitit.

A job is done once its one file exists, and has failed once an .error file lies beside that. So
processes need not know of each other, and a rerun does what is missing.
"""

import gc
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from joblib import Parallel, delayed
from joblib.externals.loky.process_executor import TerminatedWorkerError

from irs_torch.io.files import write
from irs_torch.utils.errors import InputError, InputWarning, optional, warn, whole
from irs_torch.utils.signals import Signals

Jobs = Mapping[Path, Callable[[], object]]
# SLURM's usual limit on an array's tasks; and the number of its first batch or interactive step.
_MOST_TASKS, _SPECIAL_STEPS = 1000, 2**32 - 16
_POLL_S = 5


def share(env: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """This task's number and the count of all, under torchrun or srun, and within a job array."""
    rank, size = 0, 1
    if "LOCAL_WORLD_SIZE" in env:
        rank, size = int(env["RANK"]), int(env["WORLD_SIZE"])
    elif 0 <= int(env.get("SLURM_STEP_ID", -1)) < _SPECIAL_STEPS and "SLURM_PTY_PORT" not in env:
        rank, size = int(env["SLURM_PROCID"]), int(env.get("SLURM_STEP_NUM_TASKS", 1))
    if "SLURM_ARRAY_TASK_ID" not in env:
        return rank, size
    own, low, high, count = (
        int(env[f"SLURM_ARRAY_TASK_{x}"]) for x in ("ID", "MIN", "MAX", "COUNT")
    )
    if high - low != (count - 1) * (step := int(env.get("SLURM_ARRAY_TASK_STEP", 1))):
        raise InputError(
            "this job array's tasks cannot be counted off; give a range, as in --array=0-7"
        )
    return (own - low) // step * size + rank, count * size


def _error_of(path: Path) -> Path:
    return path.with_suffix(".error")


def _pending(jobs: Jobs) -> Jobs:
    return {x: job for x, job in jobs.items() if not (x.exists() or _error_of(x).exists())}


def one_line(error: Exception) -> str:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return kind + " ".join(str(error).split())


def _attempt(jobs: Jobs) -> list[str]:
    """Run each. Returns their notes, which a worker could not show."""
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as notes:
        for path, job in jobs.items():
            try:
                job()
            except BrokenPipeError:
                raise
            except Exception as error:
                write(_error_of(path), one_line(error).encode(errors="replace"), overwrite=True)
    return [str(x.message) for x in notes]


def _in_pool(jobs: Jobs, devices: int) -> Iterator[list[str]]:
    """Each job's notes as it ends. A killed worker takes the pool with it, which ends this."""
    # As in the command itself, fewer collections make the imports quicker.
    start = {"initializer": gc.set_threshold, "initargs": gc.get_threshold()}
    pool = Parallel(devices, return_as="generator_unordered", batch_size=1, **start)
    with suppress(TerminatedWorkerError):
        yield from pool(delayed(_attempt)({path: job}) for path, job in jobs.items())


def _on_this_machine(jobs: Jobs, devices: int) -> Iterator[list[str]]:
    while pending := _pending(jobs):
        yield from _in_pool(pending, devices)
        # If any are left, a worker was killed. Those that were running are tried alone.
        for path in list(_pending(jobs))[:devices]:
            yield from _in_pool({path: jobs[path]}, devices)
            if path in _pending(jobs):
                write(_error_of(path), b"its process was killed, perhaps for lack of memory")


def _on_slurm(jobs: Jobs, devices: int, options: Sequence[str], folder: Path) -> None:
    submitit, paths = optional("submitit", "slurm", "--slurm"), list(jobs)
    told = {name.lstrip("-"): x or True for name, _, x in (x.partition("=") for x in options)}
    tasks = [
        {x: jobs[x] for x in paths[i::_MOST_TASKS]} for i in range(min(len(paths), _MOST_TASKS))
    ]
    try:
        executor = submitit.SlurmExecutor(folder)
        at_once = devices if devices > 1 else _MOST_TASKS
        executor.update_parameters(time=None, array_parallelism=at_once, additional_parameters=told)
        array = executor.map_array(_attempt, tasks)[0].job_id.partition("_")[0]
    except RuntimeError as error:
        raise InputError(f"SLURM took no job ({one_line(error)[:200]}); check --slurm") from None
    print(
        f"Submitted job {array}. If you stop waiting it goes on; run this again once it has ended."
    )
    # submitit would ask sacct, which a cluster without accounting lacks.
    while _pending(jobs) and subprocess.run(["squeue", "-hj", array], capture_output=True).stdout:
        time.sleep(_POLL_S)
    for path in _pending(jobs):
        write(_error_of(path), f"its SLURM task ended early; see {folder}".encode())


def run_jobs(
    jobs: Jobs, devices: int, slurm: Sequence[str] | None, out: Path, redo: bool = False
) -> dict[Path, str] | None:
    """Do this task's share of what is missing. Returns the errors; None while others work."""
    (rank, size), devices = share(), whole("devices", devices, 1, _MOST_TASKS)
    own = dict(list(jobs.items())[rank::size])
    for path in own:
        _error_of(path).unlink(missing_ok=True)
        if redo:
            path.unlink(missing_ok=True)
    missing = _pending(own)
    with Signals():
        if slurm is not None and missing:
            # This leaves none pending for the loop below.
            _on_slurm(missing, devices, slurm, out / "slurm")
        for count, notes in enumerate(_on_this_machine(missing, devices), 1):
            for note in notes:
                warn(note)
            print(f"[{count}/{len(missing)}] ended", file=sys.stderr, flush=True)
    if left := _pending(jobs):
        print(
            f"Task {rank + 1} of {size} has done its share; "
            f"{len(left)} job(s) are left to the others."
        )
        return None
    return {x: _error_of(x).read_text("utf-8") for x in jobs if not x.exists()}
