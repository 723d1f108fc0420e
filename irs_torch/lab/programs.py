"""A user's program as a device. It runs without a shell, once for each setting or reading."""

import os
import shlex
import shutil
import subprocess

from irs_torch.io.text import decoded
from irs_torch.utils.errors import InputError


class Program:
    """``failure`` says why the last run gave nothing."""

    def __init__(self, line: str, timeout_s: float) -> None:
        try:
            # On Windows a backslash is part of a path, not an escape.
            self._words = shlex.split(line.replace("\\", "\\\\") if os.name == "nt" else line)
        except ValueError:
            raise InputError(f"the quotes in {line!r} do not close; mend them") from None
        if not self._words or not (found := shutil.which(self._words[0])):
            raise InputError(f"{line!r} starts with no program that can be run; check its path")
        self._timeout_s = timeout_s
        self.name, self.failure = self._words[0], ""
        # Windows would search beside the base interpreter first, and miss a virtual environment.
        self._words[0] = found

    def __call__(self, text: str = "") -> str | None:
        """What it prints for this input, or None if it fails."""
        try:
            done = subprocess.run(
                self._words, input=text.encode(), capture_output=True, timeout=self._timeout_s
            )
        except subprocess.TimeoutExpired:
            self.failure = f"took over {self._timeout_s:g} s; raise --timeout-s"
            return None
        except OSError as error:
            raise InputError(f"{self.name} cannot be run ({error.strerror}); mend it") from None
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:120]
        self.failure = f"ended with status {done.returncode} ({said or 'no message'}); mend it"
        return None if done.returncode else decoded(done.stdout)
