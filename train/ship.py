"""Design the patterns that ship in checkpoints/paper. Usage: python train/ship.py DIR"""

import sys
from pathlib import Path

from irs_torch import InputError, save
from irs_torch.config.case import resolve
from irs_torch.config.keywords import settings_from
from irs_torch.experiments.paper import PILOTS
from irs_torch.experiments.table import design_entries, scored_rows, to_save


def ship(folder: Path) -> None:
    for pilots in PILOTS:
        case = resolve(settings_from({"pilots": pilots, "trials": 1000}))
        for method in case.method:
            path = folder / f"n32_k{pilots}_{method}.pt"
            save(to_save(scored_rows([*design_entries(case, method)], case)[0], case), path)
            print(path)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    try:
        ship(Path(sys.argv[1]))
    except InputError as error:
        sys.exit(f"error: {error}")
