"""The same as `irs-torch sweep`, from a checkout."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from irs_torch.cli import main

    sys.exit(main(["sweep", *sys.argv[1:]]))
