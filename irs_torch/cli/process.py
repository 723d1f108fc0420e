"""Settings of the whole process, which only the command may touch, and only before torch loads."""

import ctypes
import gc
import importlib
import os
import sys
from contextlib import suppress
from types import ModuleType

# glibc's mallopt: the free memory that it keeps, and the size from which it maps blocks singly.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_OBJECTS_PER_COLLECTION = 200_000


def load(module: str) -> ModuleType:
    """Import a command. If that is what loads torch, the process is ours to tune."""
    if "torch" in sys.modules:
        return importlib.import_module(module)
    _tune()
    # Imports create many long-lived objects, so pause the collector, then exempt them from it.
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        # Collect rarely: torch's optimisers and matplotlib are imported later, and are as large.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        gc.enable()


def _tune() -> None:
    # Idle threads sleep instead of spinning on cores that other work needs.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    if sys.platform == "linux":
        # Otherwise each large temporary is mapped afresh, and its pages fault every time.
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(None)
            library.mallopt(_MMAP_THRESHOLD, 2**25)
            library.mallopt(_TRIM_THRESHOLD, 2**27)
