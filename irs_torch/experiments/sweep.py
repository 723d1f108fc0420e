"""Run a plan's jobs over Fabric's processes. A job is done once its one file exists."""

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.fabric import Fabric

from irs_torch.core.errors import InputError, warn
from irs_torch.experiments.processes import processes, wait_for_all
from irs_torch.experiments.trainer import drive_with_lightning
from irs_torch.io.files import parsing, write
from irs_torch.io.patterns.checkpoint import save
from irs_torch.io.patterns.load import load
from irs_torch.model.tensors import digest
from irs_torch.plots.style import render
from irs_torch.plots.sweep import sweep_figure
from irs_torch.settings.plan import Plan
from irs_torch.settings.resolve import resolve
from irs_torch.settings.world import SITE_DELAYS
from irs_torch.tasks.evaluate import table_bytes
from irs_torch.tasks.table import design_rows, for_scoring, to_save

# For each job that was saved without the digest of its site's delays, the key that it stands for.
_ADOPTED = "patterns/delays.json"


@dataclass(frozen=True)
class SweepSummary:
    """``failures`` maps a job's index to its error; ``kept`` is where an older table went."""

    ran: int
    reused: int
    failures: dict[int, str]
    kept: Path | None


def _message(error: Exception) -> str:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return kind + " ".join(str(error).split())


def _adopted(out: Path) -> dict[str, str]:
    if not (path := out / _ADOPTED).exists():
        return {}
    with parsing(path, "JSON file"):
        return dict(json.loads(path.read_bytes()))


def _survey(plan: Plan, out: Path) -> tuple[dict[int, Path], list[int], dict[int, str]]:
    """Each job's file, the jobs still to do, and those whose settings do not resolve."""
    files, missing, failures = {}, [], {}
    present = {path.stem[-16:]: path for path in (out / "patterns").glob("*.pt")}
    adopted = _adopted(out)
    for index, job in enumerate(plan.jobs):
        try:
            # Unset settings are left out, so that a setting added later renames no finished job.
            record = {k: x for k, x in resolve(job).record.items() if x is not None}
        except (InputError, OSError) as error:
            failures[index] = _message(error)
            continue
        key, older = digest(record), digest({k: x for k, x in record.items() if k != SITE_DELAYS})
        if key not in present and older in present:
            # That job did not record its delays. They are taken to be today's, and noted as such.
            if older not in adopted:
                adopted[older] = key
                write(out / _ADOPTED, json.dumps(adopted, indent=1).encode(), overwrite=True)
                warn("an older sweep is reused; if its site's delays have changed, use a new --out")
            key = older if adopted[older] == key else key
        if key not in present:
            missing.append(index)
        files[index] = present.setdefault(key, out / "patterns" / f"{plan.label(job)}_{key}.pt")
    # Sorting by digest shuffles slow and quick jobs evenly over the processes.
    return files, sorted(missing, key=lambda index: files[index].stem[-16:]), failures


def _run_job(job: dict[str, Any], path: Path) -> None:
    settings = resolve(job)
    row = next(design_rows(for_scoring(settings), job["method"], drive_with_lightning))
    save(to_save(row, settings, drive_with_lightning), path)


def _report(plan: Plan, out: Path, files: dict[int, Path], failures: dict[int, str]) -> Path | None:
    rows = []
    for index, job in enumerate(plan.jobs):
        try:
            pattern = None if index in failures else load(files[index])
        except InputError as error:
            failures[index], pattern = f"{error}, or delete it and rerun", None
        if pattern is None:
            rows.append(job | {"status": "failed", "error": failures[index]})
            continue
        main = {k: pattern.settings[k] for k in ("elements", "pilots", "paths", "snr_db", "seed")}
        file = files[index].relative_to(out).as_posix()
        rows.append(job | main | {"status": "done", "file": file} | pattern.scores)
    table = out / "results.csv"
    data = table_bytes(rows)
    kept = None
    if table.exists():
        old = table.read_bytes()
        results = {line for line in old.splitlines()[1:] if b",failed," not in line}
        if not results <= set(data.splitlines()):
            kept = out / f"results-{digest(old.hex())}.csv"
            write(kept, old)
    write(table, data, overwrite=True)
    if done := [row for row in rows if row["status"] == "done"]:
        write(out / "sweep.png", render(sweep_figure(done, plan.varying)), overwrite=True)
    return kept


def _run_share(fabric: Fabric, plan: Plan, out: Path) -> SweepSummary | None:
    threads = torch.get_num_threads()
    files, missing, failures = fabric.broadcast(
        _survey(plan, out) if fabric.is_global_zero else ({}, [], {})
    )
    share, own = missing[fabric.global_rank :: fabric.world_size], {}
    # Threads split sums differently, and the last bits of a sum can steer a solver.
    torch.set_num_threads(1)
    try:
        for count, index in enumerate(share, 1):
            try:
                _run_job(plan.jobs[index], files[index])
            except BrokenPipeError:
                raise
            except Exception as error:
                own[index] = _message(error)
            state = "failed" if index in own else "done"
            print(
                f"[process {fabric.global_rank}: {count}/{len(share)}] "
                f"{plan.label(plan.jobs[index])} {state}",
                file=sys.stderr,
                flush=True,
            )
    finally:
        torch.set_num_threads(threads)
    wait_for_all(fabric)
    for rank in range(fabric.world_size):
        failures |= fabric.broadcast(own, rank)
    if not fabric.is_global_zero:
        return None
    kept = _report(plan, out, files, failures)
    ran = len(set(missing) - failures.keys())
    return SweepSummary(ran, len(plan.jobs) - ran - len(failures), failures, kept)


def run_sweep(plan: Plan, out: Path, devices: int, arguments: Sequence[str]) -> SweepSummary | None:
    """Do the missing jobs and write the table. Only the first process gets the outcome.

    ``arguments`` are those of the command that makes a further process do the same.
    """
    with processes(devices, arguments) as fabric:
        return _run_share(fabric, plan, out)
