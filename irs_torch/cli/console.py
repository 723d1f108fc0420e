"""What the commands that design and score share: their tables, notes and folders."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.config.case import Case
from irs_torch.io import checkpoint
from irs_torch.io.files import OutputFolder
from irs_torch.pattern import Pattern
from irs_torch.scores import ScoreRow
from irs_torch.utils.errors import warn
from irs_torch.utils.tensors import digest
from irs_torch.utils.terminal import table, with_interval

# No note on the near field if the far field starts within this distance.
_ARMS_LENGTH_M = 1.0
GOALS = {"sum_rate": "the sum rate", "min_rate": "the lowest rate"}


def folder_name(case: Case, record: Any) -> str:
    """The main settings in words, and a digest of all of them."""
    world = case.world
    prior, snr_db = world.prior.label(), world.snr_db - world.gain_db
    return f"n{world.surface}_k{case.pilots}_{prior}_snr{snr_db:g}_{digest(record)[:6]}"


def save(folder: OutputFolder, files: Mapping[str, bytes | Pattern]) -> None:
    folder.claim()
    for name, contents in files.items():
        if isinstance(contents, Pattern):
            checkpoint.save(contents, folder.path / name, overwrite=True)
        else:
            folder.write(name, contents)
    print(f"Saved in {folder.path}: {', '.join(files)}")


def _metric(
    name: str, form: str, scale: float = 1, *, interval: bool = True
) -> Callable[[ScoreRow], str]:
    def cell(row: ScoreRow) -> str:
        if name not in row.scores:
            return ""
        value, low, high = (scale * x for x in row.scores[name])
        return with_interval(value, low, high, form) if interval else f"{value:{form}}"

    return cell


def _run(name: str, form: str) -> Callable[[ScoreRow], str]:
    return lambda row: (
        format(getattr(row.pattern, name), form) if row.pattern and row.pattern.steps else ""
    )


COLUMNS: dict[str, tuple[str, str, Callable[[ScoreRow], str]]] = {
    "objective": ("", "objective", _run("objective", "")),
    "estimator": ("", "estimator", lambda row: str(row.estimator)),
    "readings": ("", "readings", lambda row: str(row.W.shape[1])),
    "loss": ("mean", "loss dB", _metric("loss_db", ".2f")),
    "miss": ("over 3 dB", "%", _metric("miss", ".1f", 100)),
    "median": ("median", "NMSE dB", _metric("median_nmse_db", ".1f")),
    "mean": ("mean", "NMSE dB", _metric("mean_nmse_db", ".1f")),
    "outage": ("outage", "%", _metric("outage", ".1f", 100)),
    "angle_error": ("angle error", "x 1000", _metric("angle_error", ".2f", 1000)),
    "share": ("beamforming", "% of ideal", _metric("beamforming_share", ".1f", 100)),
    "rate": ("rate", "bit/s/Hz", _metric("rate_bits", ".2f")),
    "sum_rate": ("sum rate", "bit/s/Hz", _metric("sum_rate", ".2f")),
    "min_rate": ("lowest rate", "bit/s/Hz", _metric("min_rate", ".2f")),
    "net_rate": ("net of pilots", "bit/s/Hz", _metric("net_rate", ".2f", interval=False)),
    "rate_gap": ("below perfect", "bit/s/Hz", _metric("rate_gap", ".2f")),
    "channel_bound": ("channel", "bound dB", _metric("channel_bound_db", ".1f")),
    "angle": ("angle", "bound dB", _metric("angle_bound_db", ".2f", interval=False)),
    "gain": ("gain", "bound dB", _metric("gain_bound_db", ".1f", interval=False)),
    "gain_interval": ("gain", "bound dB", _metric("gain_bound_db", ".1f")),
    "worst": ("worst", "angle dB", _metric("worst_angle_db", ".1f", interval=False)),
    "gap": ("above", "floor dB", _metric("floor_gap_db", ".3f", interval=False)),
    "steps": ("", "steps", _run("steps", "d")),
    "time": ("time", "s", _run("seconds", ".2f")),
}


def print_scores(rows: Sequence[ScoreRow], names: Sequence[str], recommended: str = "") -> None:
    """The columns in ``names`` that have something to show."""
    labels = [f"{x.name} (recommended)" if x.name == recommended else x.name for x in rows]
    columns = [["", "pattern", *labels]]
    for top, bottom, cell in (COLUMNS[name] for name in names):
        cells = [cell(row) for row in rows]
        if any(cells):
            columns.append([top, bottom, *(text or "-" for text in cells)])
    print(table(list(zip(*columns, strict=True))), end="\n\n")


def _users(count: int) -> str:
    return "1 user" if count == 1 else f"{count} users"


def heading(world: Scenario, pilots: int) -> str:
    """The sizes, and whatever differs from the paper's case."""
    spacing, link, cell = world.surface.spacing, world.link, world.cell
    sizes: dict[str, object] = dict(zip(link.names, link.sizes, strict=True))
    if link.array_rows > 1:
        sizes["antennas"] = "{}x{}".format(*link.array)
    own = "calibrated" if world.wiring is None else "the board's own response"
    facts = [
        f"{world.surface} elements",
        "spacing {:.3g} x {:.3g} wavelengths".format(*spacing) if spacing != (0.5, 0.5) else "",
        f"{pilots} pilots",
        f"SNR {world.snr_db - world.gain_db:g} dB",
        f"{len(world.states.values)} states" if world.states else "",
        f"{world.groups.count} groups" if world.groups else "",
        f"{world.receiver.name} readings" if world.receiver.units else "",
        *(f"{size} {name}" for name, size in sizes.items()),
        f"cells of {_users(link.users)}" if link.shares_hop and not cell else "",
        f"{_users(cell.users)} at a power of {cell.power_db:.3g} dB" if cell else "",
        "no direct path" if not world.receiver.direct else "",
        f"{100 * world.scatter:g}% scatter on the user's hop" if world.scatter else "",
        f"{100 * world.bs_scatter:g}% scatter on the base station's hop"
        if world.bs_scatter
        else "",
        own if world.wiring is not None or world.calibration is not None else "",
        f"beta {world.beta:.3g}" if world.beta != 1 else "",
    ]
    return ", ".join(filter(None, facts)) + world.prior.heading()


def print_footnote(rows: Sequence[ScoreRow], world: Scenario) -> None:
    row = rows[0]
    if row.trials and world.cell and not world.prior.examples():
        print(f"Rates: {row.estimator} estimator, {row.trials} fresh trials, 95% intervals.")
    elif row.trials and world.link.shares_hop:
        print(
            f"Real error: {row.estimator} estimator, {row.trials} fresh cells, 95% intervals; "
            "a cell's NMSE is its error energy over its channel energy."
        )
    elif row.trials:
        print(world.prior.footnote(row.trials, str(row.estimator)))
    if (cell := world.cell) and row.trials:
        print(
            f"Each trial serves {cell.users} user(s), for {GOALS[cell.goal]}. Net: that rate in a "
            f"block of {world.block_length} symbols, "
            f"less {cell.users * row.W.shape[1]} for the pilots."
        )
    elif "loss_db" in row.scores:
        print("Loss: the received power below that with the true channel, averaged in dB.")
    elif any("floor_gap_db" in x.scores for x in rows):
        floor = "exact" if all(world.sector.periodic) else "dual"
        print(f"Angle and gain bounds: hybrid CRB per path, off the design grid; {floor} floor.")


def note_world(world: Scenario, W: Tensor) -> None:
    """Where the model may not hold, and what the readings cannot show."""
    geometry, waves = world.prior.geometry, world.prior.waves
    hops = {"--bs-distance": geometry.base, "--user-distance": geometry.users}
    flags = [flag for flag, hop in hops.items() if not hop.distance]
    start = geometry.far_field(world.surface) or 0
    if flags and start > _ARMS_LENGTH_M:
        warn(
            f"the far-field model holds only beyond {start:.1f} m from this surface; "
            f"nearer than that, give {' and '.join(flags)}"
        )
    if world.cell and world.cell.users > 1 and world.link.rows == 1:
        warn("one antenna cannot keep users' signals apart; give the array's size as --antennas")
    mirrored = all(low < 0 < high for low, high in world.sector.ranges)
    if waves.is_plane and mirrored and world.receiver.mirrors(world.physics.calibrated(W)):
        warn(
            "powers through two states cannot tell an angle from its negative; on one-bit "
            "hardware both have the same best setting, and a one-sided range of angles settles it"
        )
