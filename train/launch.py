"""Run an irs-torch command from this checkout, installed or not."""

import sys
from pathlib import Path
from typing import NoReturn


def launch(command: str) -> NoReturn:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    try:
        from irs_torch.cli import main

        sys.exit(main([command, *sys.argv[1:]]))
    except ModuleNotFoundError as error:
        sys.exit(f"error: {error.name} is missing; run python3 train/bootstrap.py {command}")
