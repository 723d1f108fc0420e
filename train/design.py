"""The same as `irs-torch design`, from a checkout."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from irs_torch.cli import main

    sys.exit(main(["design", *sys.argv[1:]]))
