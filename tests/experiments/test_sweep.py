import csv
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer

import irs_torch
from irs_torch.cli import main
from irs_torch.config.plan import read_plan
from irs_torch.experiments import DesignModule
from irs_torch.experiments.jobs import run_jobs, share
from irs_torch.optim.run import Run
from irs_torch.plots.scores import sweep_figure

CONFIG = "elements: 12\npilots: [4, 6]\npaths: 1\nseed: [0, 1]\nmax-steps: 40\ntrials: 20\n"
# From the "output environment variables" of sbatch and srun.
BATCH = {
    "SLURM_JOB_ID": "77",
    "SLURM_JOB_NAME": "job.sh",
    "SLURM_NTASKS": "2",
    "SLURM_NNODES": "1",
    "SLURM_NODELIST": "127.0.0.1",
    "SLURM_PROCID": "0",
    "SLURM_LOCALID": "0",
}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}


def results(folder):
    with Path(folder, "results.csv").open() as file:
        rows = [row | {"seconds": ""} for row in csv.DictReader(file)]
    return rows, [irs_torch.load(Path(folder, row["file"])).W.tolist() for row in rows]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "c.yaml").write_text(CONFIG)
    assert main(["sweep", str(folder / "c.yaml"), "--out", str(folder)]) == 0
    return folder


def command(root, alone, *flags):
    return [sys.executable, root / "train/sweep.py", alone / "c.yaml", "--out", "o", *flags]


def test_sweep_uses_the_design_commands_solvers(alone):
    rows, patterns = results(alone)
    assert len(rows) == 12 and (alone / "sweep.png").exists()
    for row, W in zip(rows[:3], patterns, strict=False):
        plain = irs_torch.design(12, 4, method=row["method"], paths=1, max_steps=40)
        assert torch.allclose(plain.W, plain.W.new_tensor(W), atol=1e-6)


@pytest.mark.slow
def test_two_processes_give_the_one_process_result(root, alone, environment):
    """Under pip's Windows launcher, a zip with __main__.py, inside a SLURM batch script."""
    with zipfile.ZipFile("irs-torch.exe", "w") as launcher:
        launcher.writestr(
            "__main__.py",
            "import sys\nfrom irs_torch.cli import main\n"
            "sys.argv[0] = sys.argv[0].removesuffix('.exe')\nsys.exit(main())",
        )
    done = subprocess.run(
        [sys.executable, "irs-torch.exe", "sweep", *command(root, alone, "--devices", "2")[2:]],
        env=environment | BATCH,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    assert "[12/12]" in done.stderr
    assert results("o") == results(alone)


def array(own, low=4, high=6, step=2, count=2):
    values = {"ID": own, "MIN": low, "MAX": high, "STEP": step, "COUNT": count}
    return {f"SLURM_ARRAY_TASK_{name}": str(x) for name, x in values.items()}


LAUNCHERS = {
    "srun": lambda i: STEP | {"SLURM_PROCID": str(i)},
    "srun in salloc": lambda i: STEP | {"SLURM_PROCID": str(i), "SLURM_JOB_NAME": "interactive"},
    "torchrun": lambda i: {"RANK": str(i), "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"},
    "job array": lambda i: BATCH | array(4 + 2 * i),
}


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_each_task_takes_a_share_and_the_last_writes_the_table(launcher, monkeypatch, run):
    Path("c.yaml").write_text("elements: 6\npilots: [3, 4]\nmethod: [pgm, random]\ntrials: 0")
    for task in (1, 0):
        for name, value in LAUNCHERS[launcher](task).items():
            monkeypatch.setenv(name, value)
        run("sweep c.yaml --out o")
        assert len(list(Path("o/patterns").iterdir())) == 4 - 2 * task
        assert Path("o/results.csv").exists() == (task == 0)


@pytest.mark.parametrize(
    "env",
    [
        {},
        BATCH,
        STEP | {"SLURM_STEP_NUM_TASKS": "1"},
        STEP | {"SLURM_STEP_ID": "4294967290"},
        STEP | {"SLURM_PTY_PORT": "4711"},
    ],
)
def test_a_shell_or_a_batch_script_takes_all(env):
    assert share(env) == (0, 1)


def test_shares_nest_and_an_uneven_array_is_refused():
    assert share(STEP | {"SLURM_PROCID": "1"} | array(6)) == (3, 4)
    with pytest.raises(irs_torch.InputError, match="give a range"):
        share(array(5, 1, 7, 1, 3))


def test_a_stray_checkpoint_is_not_resumed(monkeypatch, run):
    trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(DesignModule("adam", elements=6, pilots=3, max_steps=2, seed=9))
    trainer.save_checkpoint("hpc_ckpt_1.ckpt")
    for name, value in BATCH.items():
        monkeypatch.setenv(name, value)
    Path("c.yaml").write_text("elements: 6\npilots: 3\nmethod: adam\nmax_steps: 9\ntrials: 0")
    run("sweep c.yaml --out o")
    W = irs_torch.design(6, 3, method="adam", max_steps=9).W
    assert torch.allclose(W, W.new_tensor(results("o")[1][0]), atol=1e-6)


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_own_job():
    def job(path):
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGKILL) if path.name == "2" else path.touch()

    paths = [Path(str(i)).absolute() for i in range(7)]
    errors = run_jobs({x: partial(job, x) for x in paths}, 2, None, Path())
    assert list(errors) == [paths[2]] and "killed" in errors[paths[2]]
    assert sum(x.exists() for x in paths) == 6


@pytest.mark.slow
def test_slurm_gets_one_array_with_the_options(monkeypatch, root, environment, run):
    """A mock of sbatch runs the script that it is given, once for each task."""
    Path("bin").mkdir()
    scripts = {
        "sbatch": 'cp "$1" seen\nfor i in 0 1; do SLURM_JOB_ID=7$i SLURM_ARRAY_JOB_ID=7 '
        "SLURM_ARRAY_TASK_ID=$i bash seen >log 2>&1 & done\necho Submitted batch job 7",
        "squeue": "pgrep -f submitit.core._submit || pgrep -f 'bash seen'",
        "srun": 'shift 5\nexec "$@"',
    }
    for name, text in scripts.items():
        Path("bin", name).write_text(f"#!/bin/bash\n{text}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(root))
    Path("c.yaml").write_text("elements: 6\npilots: [3, 4]\nmethod: pgm\ntrials: 0")
    assert "2 ran" in run("sweep c.yaml --out o --devices 2 --slurm partition=cpu time=60")
    assert all(x in Path("seen").read_text() for x in ("=0-1%2", "partition=cpu", "time=60"))


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_while_solving_gives_the_shells_status(monkeypatch, capfd, sent, status):
    """128 plus the signal's number."""
    Path("c.yaml").write_text("elements: 6\npilots: 3\nmethod: pgm\ntrials: 0")
    monkeypatch.setattr(Run, "step", lambda *arguments: signal.raise_signal(sent))
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(SystemExit) as ending:
            sys.exit(main(["sweep", "c.yaml", "--out", "o"]))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert ending.value.code == status and not list(Path().rglob("*.pt"))
    assert len(capfd.readouterr().err.splitlines()) == 1


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result(root, alone, environment, run):
    process = subprocess.Popen(command(root, alone), env=environment, stderr=subprocess.DEVNULL)
    try:
        while process.poll() is None and len(list(Path("o").rglob("*.pt"))) < 2:
            time.sleep(0.01)
    finally:
        process.kill()
        process.wait()
    finished = {path: path.stat().st_mtime_ns for path in Path("o").rglob("*.pt")}
    assert 2 <= len(finished) < 12
    assert f"{len(finished)} reused" in run(f"sweep {alone}/c.yaml --out o")
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())
    assert results("o") == results(alone)


def test_changed_settings_and_files_are_never_reused(run):
    def sweep(seed, snr_db):
        irs_torch.save(irs_torch.baseline("random", 6, 3, seed=seed), "start.pt", overwrite=True)
        Path("c.toml").write_text(
            f'elements=6\npilots=3\nmethod="pgm"\ninit="start.pt"\ntrials=0\nsnr_db={snr_db}'
        )
        return run("sweep c.toml --out o")

    assert "1 ran" in sweep(0, 5) and "1 reused" in sweep(0, 5)
    assert "1 ran" in sweep(1, 5) and "1 ran" in sweep(1, 6)
    assert len(list(Path("o").glob("results*.csv"))) == 3


def test_sites_and_states_run_through_lightning(run, street):
    irs_torch.save_site(street.subset(torch.arange(12)), "site.csv")
    Path("c.yaml").write_text(
        "elements: 2x3\nsite: site.csv\nbits: [null, 1]\nmax_steps: 3\ntrials: 6"
    )
    run("sweep c.yaml --out o")
    rows, (continuous, binary) = results("o")
    assert all(row["mean_nmse_db"] for row in rows)
    assert {x for row in binary for x in row} == {1, -1} != {x for row in continuous for x in row}


def test_failing_jobs_do_not_stop_the_others(capsys):
    Path("c.yaml").write_text(
        "pilots: [1, 8]\ninit: [random, gone.npy]\nmethod: pgm\nestimator: ml\ntrials: 5\nout: o"
    )
    assert main(["sweep", "c.yaml"]) == 1
    printed = capsys.readouterr().err
    assert "gone.npy" in printed and "can identify" in printed
    with open("o/results.csv") as file:
        assert [row["status"] for row in csv.DictReader(file)] == [
            "failed",
            "failed",
            "done",
            "failed",
        ]


def test_a_sweep_of_format_one_opens_and_is_reused(root, run):
    shutil.copytree(root / "tests/data/sweep_1", "old")
    before = results("old")
    assert "0 ran, 2 reused" in run("sweep old/config.yaml --out old")
    assert results("old") == before


def test_a_sweep_is_reused_until_its_sites_delays_change(root, run):
    """That of format two did not record its delays."""
    shutil.copytree(root / "tests/data/sweep_2", "old")
    before, site, line = results("old"), Path("old/site.csv"), "sweep old/config.yaml --out old"
    for _ in range(2):
        assert "0 ran, 1 reused" in run(line) and results("old") == before
    for delay in (",35\n", ",45\n"):
        site.write_text(site.read_text().replace(delay, ",90\n"))
        assert "1 ran, 0 reused" in run(line)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("pilot: 4", "'pilot'; the nearest is 'pilots'"),
        ("pilots: [4, many]", "pilots must be a whole number"),
        ("pilots: 4.5", "pilots must be a whole number"),
        ("pilots: 4\npilots: 8", "twice"),
        ("pilots: []", "empty"),
        ("pilots: {a: 1}", "nested"),
        ("spacing: [0.25, 0.5]", "two ways"),
        ("angles: [0, 0.5, 1]", "two numbers"),
        ("pilots: [4", "cannot be read"),
        ("- 4", "must list settings"),
    ],
)
def test_bad_configs_are_refused_before_any_work(refused, text, words):
    Path("c.yaml").write_text(text)
    assert words in refused("sweep c.yaml --out o")
    assert not Path("o").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "c.yaml",
            "Tolerance: 1e-10\nangles: [-0.5, 0.5]\nmethod:\n\t- pgm\nelements: [16x16, 010]\n",
        ),
        (
            "c.toml",
            'tolerance = 1e-10\nangles = [-0.5, 0.5]\nmethod = "pgm"\nelements = ["16x16", 10]\n',
        ),
    ],
)
def test_config_variants(name, text, encoding):
    Path(name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    shared = {"tolerance": 1e-10, "angles": [-0.5, 0.5], "method": "pgm"}
    assert read_plan(Path(name)).jobs == [shared | {"elements": n} for n in ("16x16", 10)]


def test_the_figure_gives_each_case_its_own_panels():
    rows = [
        {
            "method": "pgm",
            "pilots": k,
            "snr_db": snr,
            "seed": seed,
            "median_nmse_db": -k - snr - seed,
        }
        for k in (4, 6, 8)
        for snr in (0, 20)
        for seed in (0, 1, 2)
    ]
    low, high = sweep_figure(rows, ["pilots", "snr_db", "seed"]).axes
    assert [x.get_title("left") for x in (low, high)] == ["snr_db = 0", "snr_db = 20"]
    assert [x.lines[0].get_ydata().tolist() for x in (low, high)] == [[-5, -7, -9], [-25, -27, -29]]


def test_a_stated_rate_is_not_taken_for_the_default(run):
    job = "method: adam\nelements: 8\npilots: 4\ntrials: 0\nmax_steps: 3\n"
    Path("a.yaml").write_text(job)
    Path("b.yaml").write_text(job + "learning_rate: 0.1\n")
    assert "1 ran" in run("sweep a.yaml --out o") and "1 ran" in run("sweep b.yaml --out o")
    assert "1 reused" in run("sweep a.yaml --out o") and "1 reused" in run("sweep b.yaml --out o")
