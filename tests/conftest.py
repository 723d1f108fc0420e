import gc
import importlib.util
import os
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import irs_torch
from irs_torch.cli import main
from irs_torch.losses.objectives import OBJECTIVES

ROOT = Path(__file__).resolve().parents[1]
# For the workers: a test on two threads must not spin while it waits for a busy core.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores. Child processes inherit the variable.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_finish():
    # Each full collection of garbage would walk through all that the libraries hold.
    gc.freeze()


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def environment():
    """For child processes: this checkout on the path, and all traffic on loopback."""
    loopback = "lo" if Path("/sys/class/net/lo").exists() else "lo0"
    names = {"PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": loopback}
    return os.environ | names


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def seeded():
    """A test that draws without a generator still gets the same draws in any order."""
    torch.manual_seed(0)


@pytest.fixture(params=["brief", pytest.param("full", marks=pytest.mark.slow)])
def brief(request, monkeypatch):
    """Runs a command's test twice: in CI with a short search over states and one other SNR, which
    no flag offers, and as a slow test with nothing patched. True in the first case.
    """
    if request.param == "brief":
        monkeypatch.setattr("irs_torch.cli.evaluate._SNR_OFFSETS", (7.5,))
        for name, objective in OBJECTIVES.items():
            monkeypatch.setitem(OBJECTIVES, name, replace(objective, evaluations=40))
    return request.param == "brief"


@pytest.fixture(scope="session")
def factory():
    named, beside = os.environ.get("FACTORY_SITE"), ROOT.parent / "shared/data/factory-60ghz"
    if not named and not beside.exists():
        pytest.skip("set FACTORY_SITE to the folder of the factory data set; see CONTRIBUTING.md")
    return irs_torch.load_site(named or beside, facing=270)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(7)


@pytest.fixture(scope="session")
def pgm():
    return irs_torch.design(method="pgm")


@pytest.fixture(scope="session")
def street():
    return irs_torch.load_site(ROOT / "train/sites/street.csv")


@pytest.fixture
def run(capsys):
    """Run a command that must succeed, and return what it printed."""

    def call(line):
        status = main(line.split() if isinstance(line, str) else line)
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return call


@pytest.fixture
def refused(capsys):
    """Run a command that must fail with one line, and return that line."""

    def call(line):
        assert main(line.split()) == 2
        lines = [x for x in capsys.readouterr().err.splitlines() if x.startswith("error: ")]
        assert len(lines) == 1
        return lines[0]

    return call


RESAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without bom": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title": lambda text: ("Messung f\u00fcr Halle 3\n\n" + text).encode("cp1252"),
    "upper case": lambda text: text.upper().encode(),
    "padding": lambda text: text.replace(",", " , ").replace("\n", ",,\n\n").encode(),
}


@pytest.fixture(params=RESAVED)
def resaved(request):
    """Write a clean table as people's tools would save it."""

    def write(text):
        path = Path("resaved.csv")
        path.write_bytes(RESAVED[request.param](text))
        return path

    return write


def benchmark_part(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / f"benchmarks/parts/{name}.py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def lab():
    """The bench that the benchmarks simulate from positions, with none of the package's physics."""
    return benchmark_part("bench_model")


@pytest.fixture(scope="session")
def peer():
    """Several users' channels, their rates and the WMMSE optimiser, with NumPy alone."""
    return benchmark_part("downlink")
