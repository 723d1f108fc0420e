"""One look for every figure: a pattern keeps its colour and marker wherever it appears."""

import io
import zlib
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers do so in grey.
_KNOWN = {
    "pgm": ("#0072B2", "o", "-"),
    "paper-pgm": ("#0072B2", "o", "-"),
    "pgm (dft-first)": ("#0072B2", "o", "-"),
    "pgm (dft-spaced)": ("#332288", "P", "--"),
    "adam": ("#E69F00", "s", "-"),
    "lbfgs": ("#D55E00", "D", "-"),
    "random": ("#666666", "x", "--"),
    "sweep": ("#009E73", "^", "--"),
    "hadamard": ("#882255", "*", "--"),
    "dft-spaced": ("#56B4E9", "v", "-."),
    "dft-shifted": ("#44AA99", "+", ":"),
    "dft-first": ("#CC79A7", "<", "-."),
    "on-off": ("#999933", ">", ":"),
    "floor": ("#000000", "", ":"),
}
_OTHERS = ("#D55E00", "#0072B2", "#E69F00", "#332288", "#882255", "#117733", "#000000")

LABELS = {
    "median_nmse_db": "median channel NMSE (dB)",
    "mean_nmse_db": "mean channel NMSE (dB)",
    "loss_db": "mean loss in received power (dB)",
    "outage": "outage",
    "sum_rate": "sum rate (bit/s/Hz)",
    "min_rate": "lowest rate (bit/s/Hz)",
    "net_rate": "rate net of the pilots (bit/s/Hz)",
    "rate_gap": "rate below perfect knowledge (bit/s/Hz)",
    "beamforming_share": "share of ideal beamforming gain",
    "floor_gap_db": "angle bound above floor (dB)",
    "angle_bound_db": "hybrid angle bound (dB)",
}


def look(name: str, index: int | None = None, **changes: Any) -> dict[str, Any]:
    """Line properties for a pattern; ``index`` tells users' own patterns apart."""
    index = zlib.crc32(name.encode()) if index is None else index
    other = _OTHERS[index % len(_OTHERS)], "osD^v"[index % 5], "-"
    values = _KNOWN.get(name.removesuffix(".pt"), other)
    style = dict(zip(("color", "marker", "linestyle"), values, strict=True))
    return {"markersize": 4, "linewidth": 1.3, **style, **changes}


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, loc="left", fontsize=10)
    axes.grid(alpha=0.25)


def legend(figure: Figure, handles: Sequence[Any], names: Sequence[str], columns: int = 5) -> None:
    """Below the panels. Names are shown as they are, never read as mathematics."""
    box = figure.legend(
        handles, ["x"] * len(names), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False, fontsize=9)


def render(figure: Figure, kind: str = "png", dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None
    )
    return buffer.getvalue()
