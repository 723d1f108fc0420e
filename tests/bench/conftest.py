import importlib.util
import sys

import pytest


@pytest.fixture(scope="session")
def lab(root):
    """The bench that the benchmarks simulate from positions, with none of the package's physics."""
    spec = importlib.util.spec_from_file_location("bench_model", root / "benchmarks/bench_model.py")
    module = sys.modules["bench_model"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
