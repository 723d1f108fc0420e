"""Design and score every combination of the settings in a YAML or TOML file."""

import argparse
import sys
from pathlib import Path

from irs_torch.core.errors import InputError, whole
from irs_torch.io.files import check_folder
from irs_torch.settings.plan import read_plan


def run(args: argparse.Namespace) -> int:
    plan = read_plan(args.config)
    devices = whole("devices", args.devices, 1, 256)
    out = args.out or plan.out or Path("checkpoints", f"sweep_{args.config.stem}")
    check_folder(out)
    if (out / "settings.json").exists():
        raise InputError(f"{out} holds another command's results; choose another --out")

    from irs_torch.experiments.sweep import run_sweep

    outcome = run_sweep(plan, out, devices, ["sweep", f"--out={out}", "--", str(args.config)])
    if outcome is None:
        return 0
    for index, message in sorted(outcome.failures.items()):
        print(f"error: job {plan.label(plan.jobs[index])}: {message}", file=sys.stderr)
    if outcome.kept:
        print(f"The earlier table had other rows and is kept as {outcome.kept}")
    print(f"{outcome.ran} ran, {outcome.reused} reused, {len(outcome.failures)} failed; see {out}")
    return int(bool(outcome.failures))
