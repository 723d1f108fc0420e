"""Import the function that a flag names. Only the command line may ask for this, never a file."""

import importlib
import sys
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

from irs_torch.core.errors import InputError


def is_reference(value: object) -> bool:
    return isinstance(value, str) and ":" in value


def imported(reference: str) -> Callable[..., Any]:
    """From ``module:function``, or ``path/to/file.py:function``. The current folder is searched."""
    module, _, name = reference.rpartition(":")
    path = Path(module)
    if not module or not name:
        raise InputError(f"{reference!r} must be MODULE:FUNCTION, as in mine:omp")
    is_file = path.suffix == ".py" and (path.is_file() or len(path.parts) > 1)
    if is_file and not path.is_file():
        raise InputError(f"{path} does not exist; check the path")
    folder, module = (path.parent, path.stem) if is_file else (Path(), module)
    # It stays on the path, since the function may import its neighbours when it is called.
    sys.path.insert(0, str(folder.resolve()))
    importlib.invalidate_caches()
    try:
        loaded = importlib.import_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"importing {module} for {reference} raised {type(error).__name__}: {error}; "
            "mend that, or run from the folder that holds it"
        ) from error
    own = folder / f"{module}.py"
    if own.is_file() and not own.samefile(getattr(loaded, "__file__", None) or sys.executable):
        raise InputError(f"{own} has the name of a module that is in use; rename it")
    try:
        found: Callable[..., Any] = reduce(getattr, name.split("."), loaded)  # type: ignore[assignment]
    except AttributeError:
        raise InputError(f"{module} has no {name}; check the name after the colon") from None
    if not callable(found):
        raise InputError(f"{reference} is not a function; name one, or an nn.Module")
    return found
