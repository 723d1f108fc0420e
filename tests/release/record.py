"""Pin a release. In a checkout of it: python record.py FOLDER/COMMIT

That writes what it offers to COMMIT.json, and into COMMIT/ its patterns with their results, and a
steering log with its estimate.
"""

import contextlib
import csv
import inspect
import io
import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import torch

import irs_torch
from irs_torch.cli import main
from irs_torch.experiments import DesignModule

SITE = "link,user,power_db,phase_deg,azimuth_deg,elevation_deg\nbs,,-60,0,-20,0\n" + "".join(
    f"user,{user},{-70 - 9 * echo},{37 * user},{5 * user - 30 + 25 * echo},0\n"
    for user in range(8)
    for echo in range(2)
)
SMALL = "--elements 8 --pilots 5 --paths 1 --max-steps 3 --trials 6"
# Later lines read what earlier ones wrote.
LINES = (
    f"design {SMALL}",
    f"design {SMALL} --bits 1 --objective channel --out states",
    f"design {SMALL} --site site.csv --out site",
    "evaluate states/lbfgs.pt --trials 6 --out scores",
    "estimate states/lbfgs.pt y.npy --paths 1",
    "estimate states/lbfgs.pt y.npy --paths 1 --out h.mat",
    "estimate site/lbfgs.pt y.npy --estimator mixture --out h.csv",
    *(f"export states/lbfgs.pt out.{ending}" for ending in ("mat", "npz", "npy", "csv")),
    "sweep sweep.yaml",
    f"design {SMALL} --receiver power --units db --bits 1 --out power",
    "estimate power/lbfgs.pt db.npy --paths 1 --setting best.csv",
    "calibrate states/lbfgs.pt captures.npy --paths 1",
    f"design {SMALL} --calibration captures_calibration.npz --method lbfgs --out calibrated",
    f"design {SMALL} --channels channels.npy --out learned",
    f"design {SMALL} --antennas 2 --subcarriers 4 --method lbfgs --out shared",
    "estimate shared/lbfgs.pt rows.npy --paths 1",
    "steer --simulate clear --elements 6x6 --bits 1 --readings 24 --out steered",
    "estimate steered/log.csv",
    f"design {SMALL} --antennas 2 --users 2 --power-db -5 --method random --out cell",
    "estimate cell/random.pt users.npy --axes users antennas pilots --paths 1 --power-db 0",
    "compare pgm random --estimators ml --elements 8 --pilots 5 --paths 1 --snr-db 0 10 --trials 4 "
    "--out curves",
    "estimate cell/random.pt users.npy --shared users antennas --out both.npz",
    f"design {SMALL} --hop both.npz --method lbfgs --out later",
)
# Of the files that those write, the ones that are kept with a pin.
KEPT = ("steered/log.csv", "steered/setting.csv", "steered/log_estimate.npz")
KEPT += ("both.npz",)
NEAR = {"pitch_mm": 20, "frequency_ghz": 5.5, "bs_distance": 1.5, "user_distance": (1, 3)}
# The settings of each kind of pattern that a release saves.
KINDS = {
    "power": {"receiver": "power", "units": "db", "bits": 1, "user_azimuth": (5, 45), **NEAR},
    "calibrated": {"calibration": np.exp(0.5j * np.arange(8.0) ** 2)},
    "learned": {"channels": np.exp(1j * np.outer(np.linspace(0, 1, 12), np.arange(8)))},
    "adaptive": {"adaptive": True, "snr_db": -5},
    "shared": {"antennas": 2, "subcarriers": 4},
    "grouped": {"groups": [0, 0, 1, 2, 3, 4, 5, -1], "bits": 2},
    "hop": {"hop": np.exp(0.3j * np.outer([1, 2], np.arange(8.0) ** 2))},
}


def public():
    return {name: getattr(irs_torch, name) for name in irs_torch.__all__} | {
        "DesignModule": DesignModule,
        "Site.from_paths": irs_torch.Site.from_paths,
        "Site.split": irs_torch.Site.split,
        "Site.subset": irs_torch.Site.subset,
        "Site.channels": irs_torch.Site.channels,
        "PhasePattern.from_matrix": irs_torch.PhasePattern.from_matrix,
        "Sounder.next": irs_torch.Sounder.next,
        "Sounder.update": irs_torch.Sounder.update,
        "Sounder.estimate": irs_torch.Sounder.estimate,
        "Sounder.settled": irs_torch.Sounder.settled,
        "Estimate.draw": irs_torch.Estimate.draw,
        "Estimate.predict": irs_torch.Estimate.predict,
    }


def arguments(thing):
    """Each argument's kind and default, in order."""
    if thing in (irs_torch.InputError, irs_torch.InputWarning):
        return {}
    return {
        p.name: [p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
    }


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        assert main(words) == 0, words
    return text.getvalue()


def flags(command):
    """Each flag with the words that it takes, from its own line of the help."""
    found = re.findall(r"(?m)^  (--[\w-]+)((?: \S+)*)", printed(command, "--help-all"))
    return {flag: "+" if "..." in rest else len(rest.split()) for flag, rest in found}


def contents(path):
    """The names inside a file: its columns, arrays or keys."""
    if path.name == "log.csv" or (path.suffix == ".csv" and not path.read_text().startswith("#")):
        with path.open() as file:
            return next(csv.reader(line for line in file if not line.startswith("#")))
    if path.suffix == ".npz":
        return list(np.load(path))
    if path.suffix == ".mat":
        return [name for name, _, _ in scipy.io.whosmat(path)]
    if path.suffix == ".pt":
        return list(torch.load(path, weights_only=True))
    return list(json.loads(path.read_text())) if path.suffix == ".json" else []


def written_files():
    """Run every line in the current folder."""
    Path("site.csv").write_text(SITE)
    Path("sweep.yaml").write_text("elements: 8\npaths: 1\nmethod: [pgm, random]\ntrials: 6\n")
    np.save("y.npy", np.exp(1j * np.arange(5.0) ** 2))
    np.save("db.npy", -50 - np.arange(5.0) ** 2 % 7)
    np.save("rows.npy", np.exp(1j * np.arange(40.0) ** 2).reshape(1, 2, 4, 5))
    np.save("users.npy", np.exp(1j * np.arange(20.0) ** 2).reshape(2, 2, 5))
    np.save("captures.npy", np.exp(1j * np.arange(60.0) ** 2).reshape(12, 5))
    np.save("channels.npy", KINDS["learned"]["channels"])
    before = set(Path().iterdir())
    for line in LINES:
        printed(*line.split())
    paths = sorted(path for path in set(Path().rglob("*")) - before if path.is_file())
    return {path.as_posix(): contents(path) for path in paths}


def save_patterns(folder):
    """Each kind of pattern, with readings, their true channels, and the release's estimates."""
    folder.mkdir(exist_ok=True)
    results = {}
    for kind, settings in KINDS.items():
        generator = torch.Generator().manual_seed(1)
        pattern = irs_torch.design(8, 6, **{"paths": 1, "snr_db": 25, "max_steps": 10} | settings)
        irs_torch.save(pattern, folder / f"{kind}.pt", overwrite=True)
        truth = irs_torch.sample_channels(pattern, 4, paths=1, generator=generator)
        y = irs_torch.observe(pattern, truth, snr_db=40, generator=generator)
        y = 20 * y.abs().log10() if kind == "power" else y
        found = irs_torch.estimate(y, pattern, 1, estimator=pattern.estimator)
        results[kind] = (y, truth.channel, found.channel)
    torch.save(results, folder / "results.pt")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    commands = ("design", "evaluate", "estimate", "calibrate", "export", "sweep", "reproduce")
    commands += ("steer", "compare", "characterize")
    save_patterns(target)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        record = {
            "arguments": {name: arguments(thing) for name, thing in public().items()},
            "flags": {command: flags(command) for command in commands},
            "files": written_files(),
        }
        for name in KEPT:
            shutil.copy(name, target)
    parts = (
        f'"{key}": {{\n'
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(x)}" for k, x in part.items())
        + "\n}"
        for key, part in record.items()
    )
    target.with_suffix(".json").write_text("{" + ",\n".join(parts) + "}\n")
