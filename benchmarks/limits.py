"""Each size limit of docs/reference/formats.md, just under and just over, with capped resources.

Usage: python benchmarks/limits.py [WORD]...    only the limits whose names hold a word. Linux only.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from parts.common import markdown

import irs_torch
from irs_torch import design, estimate, evaluate
from irs_torch.config.plan import read_plan
from irs_torch.io.logs import read_log
from irs_torch.io.readings import read_measurements
from irs_torch.pattern import Policy

MOST_GB, MOST_SECONDS = 8, 900
BRIEF: dict[str, Any] = {"max_steps": 2}
POWER: dict[str, Any] = {"receiver": "power", "units": "amplitude"}
RNG = np.random.default_rng(0)
# Each takes 0 for the largest input that is allowed, and 1 for the next one. It makes that input,
# and returns the work.
Case = Callable[[int], Callable[[], object]]


def signs(*shape: int) -> np.ndarray:
    return np.asarray(1 - 2 * RNG.integers(2, size=shape, dtype=np.int8))


def noise(*shape: int) -> np.ndarray:
    return RNG.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def estimating(elements: int, pilots: int, *rows: int, **settings: Any) -> Callable[[], object]:
    """One path and a direct one, under random signs."""
    W = signs(elements, pilots).astype(np.float32)
    wave = np.exp(0.3j * np.pi * np.arange(elements))
    y = 5 + wave.real.astype(np.float32) @ W + 1j * (wave.imag.astype(np.float32) @ W)
    y = y + 0.3 * noise(*rows, pilots)
    return lambda: estimate(abs(y) if "units" in settings else y, W, **settings)


def site(users: int, paths: int) -> irs_torch.Site:
    owner = torch.cat([torch.tensor([-1]), torch.arange(paths - 1) % users])
    angles = torch.from_numpy(RNG.uniform(-50, 50, (2, paths)))
    names = tuple(map(str, range(users)))
    return irs_torch.Site.from_paths(names, owner, torch.ones(paths) + 0j, *angles)


def both_hops(users: int, antennas: int, elements: int, pilots: int) -> Callable[[], object]:
    return estimating(elements, pilots, users, antennas, shared=("users", "antennas"))


def serving(*shape: int, **settings: Any) -> Callable[[], object]:
    h = noise(*shape)
    return lambda: irs_torch.beamform(h, power_db=-10, **settings)


def serving_draws(over: int) -> Callable[[], object]:
    """Sets of 4 users, 4 antennas and 1,024 elements have 8 draws each."""
    h = noise(4, 1024) * noise(40, 1, 1024)
    made = design("32x32", 2, channels=h, direct_gains=noise(40, 4), method="random", snr_db=-30)
    found = estimate(30 * noise(2**10 + over, 4, 4, 2), made)
    return lambda: irs_torch.beamform(found, power_db=-10)


def at_site(over: int) -> Callable[[], object]:
    many = site(2**16 + over, 2**17)
    return lambda: design("32x32", 4, site=many, method="random", estimator="lmmse")


def site_file(over: int) -> Callable[[], object]:
    rows = "".join(
        f"user,{n % 1000},-60,{n % 360},{n % 50},10\n" for n in range(2_000_000 - 1 + over)
    )
    Path("site.csv").write_text(
        f"link,user,power_db,phase_deg,azimuth_deg,elevation_deg\nbs,,0,0,20,0\n{rows}"
    )
    return lambda: irs_torch.load_site("site.csv")


def binary_file(over: int) -> Callable[[], object]:
    np.save("y.npy", noise(2**21 + over, 8))
    return lambda: read_measurements("y.npy", 8)


def text_file(over: int) -> Callable[[], object]:
    Path("y.csv").write_text((",".join(f"-6{n % 10}.5" for n in range(64)) + "\n") * (2**18 + over))
    return lambda: read_measurements("y.csv", 64, power=True, units="db")


def file_bytes(over: int) -> Callable[[], object]:
    row = "-61.5," * 7 + "-62.5\n"
    Path("y.csv").write_text("# " + "x" * (2**28 + over - len(row) - 3) + f"\n{row}")
    return lambda: read_measurements("y.csv", 8, power=True, units="db")


def log_file(over: int) -> Callable[[], object]:
    row = ",".join("01" * 128)
    titles = ",".join(f"s{n}" for n in range(256))
    Path("log.csv").write_text(f"{titles},power_dbm\n" + f"{row},-61.5\n" * (2**16 + over))
    return lambda: read_log("log.csv")


def channels_file(over: int) -> Callable[[], object]:
    np.save("h.npy", noise(2**20 + over, 64))
    return lambda: design("8x8", 4, channels="h.npy", **BRIEF)


def near_field(over: int) -> Callable[[], object]:
    """The grid has three points a beamwidth along each angle, and some along the distance."""
    side = 47 + over
    near = {"frequency_ghz": 28, "bs_distance": 2, "user_distance": (1, 10)}
    return estimating(side**2, 16, surface=irs_torch.Surface(side, side), paths=1, **near)


def calibration(over: int) -> Callable[[], object]:
    W = signs(1024 + over, 32) + 0j
    truth = irs_torch.sample_channels(irs_torch.Surface(1, len(W)), 100, paths=1)
    y = irs_torch.observe(W, truth, snr_db=10)
    return lambda: irs_torch.calibrate(y, W, paths=1)


def sounding(over: int) -> Callable[[], object]:
    side = 39 + over
    pattern = replace(design(f"{side}x{side}", 8, method="random", paths=1), policy=Policy(1))
    return lambda: evaluate(pattern, trials=4)


def steering(elements: int, readings: int) -> Callable[[], object]:
    h = np.exp(0.3j * np.pi * np.arange(elements))
    board: list[torch.Tensor] = []

    def read() -> float:
        return float(abs(50 + board[-1].numpy() @ h))

    return lambda: irs_torch.steer(
        board.append, read, elements=len(h), bits=1, readings=readings, **POWER
    )


def plan(over: int) -> Callable[[], object]:
    config = Path("sweep.yaml")
    config.write_text(f"method: pgm\nseed: {list(range(100_000 + over))}\n")
    return lambda: read_plan(config)


def calling(function: Callable[..., object], *arguments: Any, **keywords: Any) -> Case:
    """Of its arguments, a list holds the value that is allowed, and the one that is not."""

    def case(over: int) -> Callable[[], object]:
        def pick(x: Any) -> Any:
            return x[over] if isinstance(x, list) else x

        given = {name: pick(x) for name, x in keywords.items()}
        return lambda: function(*map(pick, arguments), **given)

    return case


W8 = irs_torch.baseline("random", 32, 8)
CASES: dict[str, Case] = {
    "elements": calling(design, [16384, 16385], 8, method="pgm"),
    "elements, with a site": calling(design, ["64x64", "64x65"], 4, site="street", **BRIEF),
    "elements, for LMMSE": lambda x: estimating(4096 + x, 8, estimator="lmmse", snr_db=5),
    "elements, for the Bayesian bound": lambda x: calling(
        irs_torch.bayesian_crb, irs_torch.baseline("random", 4096 + x, 8)
    )(x),
    "pilots": calling(design, 32, [4096, 4097], method="pgm"),
    "elements x pilots": calling(design, 4096, [1024, 1025], method="pgm", **BRIEF),
    "times the states": calling(design, 4096, [512, 513], method="random", bits=3),
    "a log's rows": lambda x: estimating(256, 2**16 + x, **POWER),
    "a bare W": lambda x: estimating(4096, 4096 + x),
    "a bare W, with powers": lambda x: estimating(4096, 4096 + x, **POWER),
    "paths": lambda x: estimating(128, 96, paths=32 + x),
    "states": lambda x: calling(design, 16, 4, states=np.exp(1j * np.arange(256 + x)), **BRIEF)(x),
    "effort": lambda x: estimating(32, 8, paths=3, effort=4096 + x),
    "look-angles": calling(design, method="pgm", look_angles=[2**20, 2**20 + 1], **BRIEF),
    "trials": calling(evaluate, W8, estimator="lmmse", trials=[10**6, 10**6 + 1]),
    "SNR": calling(evaluate, W8, trials=20, snr_db=[300, 301]),
    "the channel objective's Jacobians": calling(design, 4096, [455, 456], **BRIEF),
    "a binary file": binary_file,
    "a text file": text_file,
    "a file's bytes": file_bytes,
    "a log in text": log_file,
    "a site's paths": site_file,
    "a site's users x elements": at_site,
    "one call of estimate": lambda x: estimating(4096, 8, 2**15 + x, estimator="ls"),
    "example channels, from a file": channels_file,
    "the near field": near_field,
    "scatter in an estimate": lambda x: estimating(2560 + x, 2561),
    "calibration": calibration,
    "shared rows": lambda x: estimating(32, 8, 2**16 + x, shared="snapshots"),
    "shared rows of powers": lambda x: estimating(32, 8, 2**16 + x, shared="snapshots", **POWER),
    "shared rows x elements": lambda x: estimating(4096, 8, 2**14 + x, shared="snapshots"),
    "shared rows x elements, of powers": lambda x: estimating(
        512, 8, 2**14 + x, shared="snapshots", **POWER
    ),
    "both hops' users": lambda x: both_hops(1024 + x, 32, 256, 16),
    "both hops' antennas": lambda x: both_hops(8, 1024 + x, 1024, 16),
    "both hops' pilots": lambda x: both_hops(4, 8, 1024, 1024 + x),
    "adaptive pilots": sounding,
    "steering": lambda x: steering(4096 + x, 24),
    "readings allowed to a run": lambda x: steering(256, 2**16 + x),
    "users": lambda x: serving(64 + x, 64, 256, bits=1),
    "antennas, for a precoder": lambda x: serving(16, 256 + x, 64),
    "users x antennas x elements": lambda x: serving(8, 8 + x, 16384, bits=8),
    "one call of beamform": lambda x: serving(2**7 + x, 8, 8, 16384),
    "one call of beamform, with draws": serving_draws,
    "a sweep's plan": plan,
}


def child(name: str, over: int) -> None:
    """Print the outcome, the processor seconds of the work, and the peak memory in GB."""
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_GB << 30,) * 2)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        work, outcome = CASES[name](over), "done"
        began = time.process_time()
        try:
            with warnings.catch_warnings(record=True) as notes:
                work()
            if any("scatter is left out" in str(x.message) for x in notes):
                outcome = "done without scatter"
        except irs_torch.InputError:
            outcome = "refused"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{outcome}, {time.process_time() - began:.1f} s, {peak:.1f} GB")


def run(name: str, over: int) -> str:
    command = [sys.executable, __file__, "--child", name, str(over)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return f"FAILED: over {MOST_SECONDS} s"
    return done.stdout.strip() or f"FAILED: {done.stderr.strip().splitlines()[-1][:100]}"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(sys.argv[2], int(sys.argv[3]))
    else:
        names = [x for x in CASES if any(word in x for word in sys.argv[1:] or [""])]
        markdown(["limit", "just under", "just over"], ([x, run(x, 0), run(x, 1)] for x in names))
