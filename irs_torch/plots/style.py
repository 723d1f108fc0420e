"""One look for every figure: a pattern keeps its colour and marker wherever it appears."""

import io
import zlib
from collections.abc import Sequence
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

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
    "dft": ("#117733", "p", "--"),
    "dft-shifted": ("#44AA99", "+", ":"),
    "dft-first": ("#CC79A7", "<", "-."),
    "on-off": ("#999933", ">", ":"),
    "floor": ("#000000", "", ":"),
}
_OTHERS = (
    "#D55E00",
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#332288",
    "#56B4E9",
    "#882255",
    "#999933",
)
_MARKERS = "osD^v<>pPX*hd"
_DASHES = ("-", (0, (4, 2)), (0, (7, 2, 2, 2)), (0, (2, 2)), (0, (9, 2)))

SCORES = {
    "median_nmse_db": "median channel NMSE (dB)",
    "mean_nmse_db": "mean channel NMSE (dB)",
    "loss_db": "mean loss in received power (dB)",
    "miss": "share of trials that lose over 3 dB",
    "outage": "share of trials above -10 dB",
    "angle_error": "median RMS error of the angles",
    "rate_bits": "rate (bit/s/Hz)",
    "sum_rate": "sum rate (bit/s/Hz)",
    "min_rate": "lowest rate (bit/s/Hz)",
    "net_rate": "rate net of the pilots (bit/s/Hz)",
    "rate_gap": "rate below perfect knowledge (bit/s/Hz)",
    "beamforming_share": "share of ideal beamforming gain",
    "floor_gap_db": "angle bound above floor (dB)",
    "angle_bound_db": "hybrid angle bound (dB)",
    "worst_angle_db": "hybrid bound at the worst angle (dB)",
    "gain_bound_db": "hybrid gain bound (dB)",
    "channel_bound_db": "median CRB on the NMSE (dB)",
    "mean_bound_db": "CRB on the mean NMSE (dB)",
    "median_bound_db": "median NMSE at the CRB (dB)",
    "mean_oracle_db": "mean NMSE, told the angles (dB)",
    "median_oracle_db": "median NMSE, told the angles (dB)",
    "mean_lmmse_db": "mean NMSE, told the covariance (dB)",
    "median_lmmse_db": "median NMSE, told the covariance (dB)",
}
LABELS = SCORES | {
    "angle_error_db": "median square angle error (dB)",
    "snr_db": "pilot SNR (dB)",
    "pilot_dbm": "pilot power (dBm)",
    "rician_db": "Rician factor (dB)",
    "power_db": "data power (dB)",
}


def look(name: str, **changes: Any) -> dict[str, Any]:
    """Line properties for a pattern. A user's own has those that its name hashes to."""
    index = zlib.crc32(name.encode())
    other = _OTHERS[index % len(_OTHERS)], "osD^v"[index % 5], "-"
    values = _KNOWN.get(name.removesuffix(".pt"), other)
    style = dict(zip(("color", "marker", "linestyle"), values, strict=True))
    return {"markersize": 4, "linewidth": 1.3, **style, **changes}


def looks(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Each line's own colour and marker: a pattern's usual ones, unless an earlier line has them.

    Dashes and fills alternate too, so that the lines stay apart in grey.
    """
    found: dict[str, dict[str, Any]] = {}
    usuals = {name: _KNOWN.get(name.partition(", ")[0].removesuffix(".pt"), ()) for name in names}
    for name in sorted(names, key=lambda name: not usuals[name]):
        turn = names.index(name)
        style: dict[str, Any] = {"linestyle": _DASHES[turn % len(_DASHES)], "linewidth": 1.2}
        style |= {"fillstyle": ("full", "none")[turn % 2], "markersize": 5 + 2 * (turn % 2)}
        for index, (key, others) in enumerate((("color", _OTHERS), ("marker", _MARKERS))):
            wanted = (*usuals[name][index : index + 1], *others)
            free = [x for x in wanted if all(x != s[key] for s in found.values())]
            style[key] = free[0] if free else others[len(found) % len(others)]
        found[name] = style
    return found


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, loc="left", fontsize=10)
    axes.grid(alpha=0.25)


def heat_map(axes: Axes, values: Any, x: str, y: str, title: str, **style: Any) -> AxesImage:
    label(axes, x, y, title)
    axes.grid(False)
    axes.locator_params(integer=True)
    return axes.imshow(values, aspect="auto", **style)


def legend(
    owner: Figure | Axes,
    handles: Sequence[Any],
    names: Sequence[str],
    columns: int = 5,
    **style: Any,
) -> None:
    """By default below a figure's panels. Names are shown as they are, never as mathematics."""
    style = {"loc": "outside lower center", "frameon": False, "fontsize": 9, **style}
    box = owner.legend(handles, ["x"] * len(names), ncols=columns, handlelength=3, **style)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def render(figure: Figure, kind: str = "png", dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    # Publishers refuse matplotlib's default Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}):
        metadata = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    return buffer.getvalue()
