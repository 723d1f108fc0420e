"""Design the patterns that ship in checkpoints/paper. Usage: python train/ship.py DIR"""

import sys
from pathlib import Path

from irs_torch import InputError, save
from irs_torch.config.resolve import resolve
from irs_torch.experiments.paper import PILOTS
from irs_torch.experiments.table import design_rows, to_save


def ship(folder: Path) -> None:
    for pilots in PILOTS:
        settings = resolve({"pilots": pilots, "trials": 1000})
        for method in settings.methods:
            path = folder / f"n32_k{pilots}_{method}.pt"
            save(to_save(next(design_rows(settings, method)), settings), path)
            print(path)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    try:
        ship(Path(sys.argv[1]))
    except InputError as error:
        sys.exit(f"error: {error}")
