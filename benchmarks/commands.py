"""Wall time and peak memory of whole commands, beside importing Lightning."""

import tempfile

from common import markdown, measure

CASES = (
    "design",
    "design --method pgm adam --trials 0",
    "design --method pgm adam",
    "design --method pgm",
    "design --method pgm --elements 4096 --pilots 128",
    "design --objective channel --elements 256 --pilots 32",
    "reproduce",
)


def main() -> None:
    peer, memory, _ = min(measure("-c", "import lightning") for _ in range(2))
    rows = [['`python -c "import lightning"`', f"{peer:.1f}", "1.0", f"{memory:.0f}"]]
    for case in CASES:
        with tempfile.TemporaryDirectory() as out:
            seconds, memory, _ = measure("-m", "irs_torch", *case.split(), "--out", out)
        rows.append([f"`{case}`", f"{seconds:.1f}", f"{seconds / peer:.1f}", f"{memory:.0f}"])
    markdown(["command", "seconds", "over the import", "peak MB"], rows)


if __name__ == "__main__":
    main()
