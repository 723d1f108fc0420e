"""Import the function that a flag names. Only the command line may ask for this, never a file."""

import importlib
import pkgutil
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from irs_torch.utils.errors import InputError


def is_reference(value: object) -> bool:
    """A file may have a colon in its name too, as after a drive's letter."""
    is_named = isinstance(value, str) and bool(re.search(r":[\w.]*$", value))
    return is_named and not Path(str(value)).exists()


def imported(reference: str) -> Callable[..., Any]:
    """From ``module:function``, or ``path/to/file.py:function``. The current folder is searched."""
    module, _, name = reference.rpartition(":")
    path = Path(module)
    if not module or not name:
        raise InputError(f"{reference!r} must be MODULE:FUNCTION, as in mine:omp")
    folder, module = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module)
    # It stays on the path, since the function may import its neighbours when it is called.
    sys.path.insert(0, str(folder.resolve()))
    importlib.invalidate_caches()
    try:
        found: Callable[..., Any] = pkgutil.resolve_name(f"{module}:{name}")
    except (Exception, SystemExit) as error:
        raise InputError(
            f"importing {reference} raised {type(error).__name__}: {error}; "
            "mend that, or run from the folder that holds it"
        ) from error
    own, loaded = folder / f"{module}.py", getattr(sys.modules[module], "__file__", None)
    if own.is_file() and not own.samefile(loaded or sys.executable):
        raise InputError(f"{own} has the name of a module that is in use; rename it")
    if not callable(found):
        raise InputError(f"{reference} is not a function; name one, or an nn.Module")
    return found
