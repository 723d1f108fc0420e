"""Set up .venv on first use, then run the tests or a command in it. Needs only Python.

python3 train/bootstrap.py design [flags]    any irs-torch command
python3 train/bootstrap.py test [arguments]  pytest
"""

import os
import platform
import signal
import subprocess
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TESTED_TORCH = "torch==2.13.0"


def install() -> None:
    stamp, project = ENVIRONMENT / "installed.toml", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == project:
        return
    if (sys.platform, platform.machine()) == ("darwin", "x86_64"):
        sys.exit(
            "error: irs_torch needs torch 2.10 or newer, which has no build for Intel Macs; "
            "use Linux, also in a container, or on Apple silicon an arm64 Python"
        )
    print("Setting up .venv; the first time takes a few minutes.", file=sys.stderr)
    # Debian's Python comes without ensurepip, but its own pip can fill a bare environment.
    has_own_pip = find_spec("ensurepip") is not None
    if not has_own_pip and find_spec("pip") is None:
        sys.exit("error: this Python has neither venv's pip nor its own; install python3-venv")
    venv.create(ENVIRONMENT, with_pip=has_own_pip, symlinks=os.name != "nt")
    pip = [str(PYTHON), "-m", "pip"]
    if not has_own_pip:
        pip = [sys.executable, "-m", "pip", "--python", str(PYTHON)]
    # Where the tested torch has no build, the next line takes one that exists.
    subprocess.call([*pip, "install", "-q", TESTED_TORCH])
    if subprocess.call([*pip, "install", "-q", "-e", f"{ROOT}[dev]"]):
        sys.exit("error: pip could not install the dependencies; see its message above")
    stamp.write_bytes(project)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("error: irs_torch needs Python 3.11 or newer; run this with one")
    install()
    if arguments[:1] == ["test"]:
        parallel = ["-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
        return subprocess.call([PYTHON, "-m", "pytest", *parallel, *arguments[1:]], cwd=ROOT)
    command = [str(PYTHON), "-m", "irs_torch", *(arguments or ["design"])]
    # The command must get each signal itself, and the time to leave a board at its best setting.
    if os.name != "nt":
        os.execv(command[0], command)
    signal.signal(signal.SIGINT, lambda *_: None)
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
