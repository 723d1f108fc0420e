"""Design and score every combination of the settings in a YAML or TOML file."""

import argparse
import sys
from pathlib import Path

from irs_torch.config.plan import read_plan
from irs_torch.experiments.sweep import run_sweep
from irs_torch.io.files import check_folder
from irs_torch.utils.errors import InputError


def run(args: argparse.Namespace) -> int:
    plan = read_plan(args.config)
    out = args.out or plan.out or Path("checkpoints", f"sweep_{args.config.stem}")
    check_folder(out)
    if (out / "settings.json").exists():
        raise InputError(f"{out} holds another command's results; choose another --out")
    if outcome := run_sweep(plan, out, args.devices, args.slurm):
        reused, failures = outcome
        for index, message in sorted(failures.items()):
            print(f"error: job {plan.label(plan.jobs[index])}: {message}", file=sys.stderr)
        ran = max(0, len(plan.jobs) - reused - len(failures))
        print(f"{ran} ran, {reused} reused, {len(failures)} failed; see {out}")
    return int(bool(outcome and outcome[1]))
