"""Run a plan's jobs, each to a file that is named by its settings, and write their table."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from irs_torch.config.case import SITE_DELAYS, resolve
from irs_torch.config.inherit import saved_settings
from irs_torch.config.keywords import settings_from
from irs_torch.config.plan import Plan
from irs_torch.experiments.evaluation import check_scoring
from irs_torch.experiments.jobs import one_line, run_jobs
from irs_torch.experiments.table import design_entries, for_scoring, scored_rows, to_save
from irs_torch.io.checkpoint import save
from irs_torch.io.files import csv_bytes, parsing, write
from irs_torch.io.patterns import load
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.tensors import digest

# For each job that was saved without the digest of its site's delays, the key that it stands for.
_ADOPTED = "patterns/delays.json"
_NAMED_RATE = 0.1


def _survey(plan: Plan, out: Path) -> tuple[dict[int, Path], dict[int, str]]:
    """Each job's file, and the errors of those whose settings do not resolve."""
    files, failures = {}, {}
    present = {path.stem[-16:]: path for path in (out / "patterns").glob("*.pt")}
    with parsing(path := out / _ADOPTED, "JSON file"):
        adopted = dict(json.loads(path.read_bytes())) if path.exists() else {}
    for index, job in enumerate(plan.jobs):
        try:
            # Unset settings are left out, so that a setting added later renames no finished job.
            record = {k: x for k, x in resolve(settings_from(job)).record.items() if x is not None}
        except (InputError, OSError) as error:
            failures[index] = one_line(error)
            continue
        # A job that states no rate is named as if it had this one. So one that does state it needs
        # another name, unless its saved pattern shows that it ran at this rate.
        record = {"learning_rate": _NAMED_RATE} | record
        if job.get("learning_rate") == _NAMED_RATE:
            same = present.get(digest(record))
            if not (same and same.exists() and saved_settings(load(same)).learning_rate):
                record["is_stated"] = True
        key, older = digest(record), digest({k: x for k, x in record.items() if k != SITE_DELAYS})
        if key not in present and older in present:
            # That job did not record its delays. They are taken to be today's, and noted as such.
            if older not in adopted:
                adopted[older] = key
                write(path, json.dumps(adopted, indent=1).encode(), overwrite=True)
                warn("an older sweep is reused; if its site's delays have changed, use a new --out")
            key = older if adopted[older] == key else key
        files[index] = present.setdefault(key, out / "patterns" / f"{plan.label(job)}_{key}.pt")
    return files, failures


def _run_job(job: dict[str, Any], path: Path, index: int) -> None:
    from irs_torch.experiments.lightning import drive_with_lightning

    if str(job.get("device")).startswith("cuda") and torch.cuda.is_available():
        torch.cuda.set_device(index % torch.cuda.device_count())
    # Threads split sums differently, and the last bits of a sum can steer a solver.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        case = resolve(settings_from(job))
        check_scoring(scored := for_scoring(case))
        entry = next(design_entries(scored, case.method[0], drive_with_lightning))
        save(to_save(scored_rows([entry], scored)[0], case, drive_with_lightning), path)
    finally:
        torch.set_num_threads(threads)


def _report(plan: Plan, out: Path, files: dict[int, Path], failures: dict[int, str]) -> None:
    from irs_torch.plots.scores import sweep_figure
    from irs_torch.plots.style import render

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
    table, data = out / "results.csv", csv_bytes(rows)
    old = table.read_bytes() if table.exists() else b""
    if not {x for x in old.splitlines()[1:] if b",failed," not in x} <= {*data.splitlines()}:
        write(kept := out / f"results-{digest(old.hex())}.csv", old)
        warn(f"the earlier table had other rows and is kept as {kept}")
    write(table, data, overwrite=True)
    if done := [row for row in rows if row["status"] == "done"]:
        write(out / "sweep.png", render(sweep_figure(done, plan.varying)), overwrite=True)


def run_sweep(
    plan: Plan, out: Path, devices: int, slurm: Sequence[str] | None
) -> tuple[int, dict[int, str]] | None:
    """Returns how many jobs were reused, and each failure's error; None while other tasks work."""
    files, failures = _survey(plan, out)
    reused = sum(x.exists() for x in files.values())
    # Sorting by digest spreads slow and quick jobs evenly over the tasks' shares.
    order = sorted(files, key=lambda index: files[index].stem[-16:])
    jobs = {files[i]: partial(_run_job, plan.jobs[i], files[i], i) for i in order}
    if (errors := run_jobs(jobs, devices, slurm, out)) is None:
        return None
    failures |= {i: errors[x] for i, x in files.items() if x in errors}
    _report(plan, out, files, failures)
    return reused, failures
