"""Tables and notes in the terminal."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.config.case import Case
from irs_torch.scores import ScoreRow
from irs_torch.utils.tensors import digest
from irs_torch.utils.terminal import table, with_interval

# No note on the near field if the far field starts within this distance.
_ARMS_LENGTH_M = 1.0


def folder_name(case: Case, record: Any) -> str:
    """The main settings in words, and a digest of all of them."""
    world = case.world
    prior, snr_db = world.prior.label(), world.snr_db - world.gain_db
    return f"n{world.surface}_k{case.pilots}_{prior}_snr{snr_db:g}_{digest(record)[:6]}"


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


def score_table(rows: Sequence[ScoreRow], names: Sequence[str], recommended: str = "") -> str:
    """The columns in ``names`` that have something to show."""
    labels = [row.name + " (recommended)" * (row.name == recommended) for row in rows]
    columns = [["", "pattern", *labels]]
    for top, bottom, cell in map(COLUMNS.__getitem__, names):
        if any(cells := [cell(row) for row in rows]):
            columns.append([top, bottom, *(text or "-" for text in cells)])
    return table(list(zip(*columns, strict=True)))


def heading(world: Scenario, pilots: int) -> str:
    words = [
        f"{world.surface} elements",
        f"{pilots} pilots",
        f"SNR {world.snr_db - world.gain_db:g} dB",
    ]
    if world.surface.spacing != (0.5, 0.5):
        words.insert(1, "spacing {:.3g} x {:.3g} wavelengths".format(*world.surface.spacing))
    if world.states:
        words.append(f"{len(world.states.values)} states")
    if world.groups:
        words.append(f"{world.groups.count} groups")
    if world.receiver.units:
        words.append(f"{world.receiver.name} readings")
    link = world.link
    sizes: dict[str, object] = dict(zip(link.names, link.sizes, strict=True))
    sizes |= {"antennas": "{}x{}".format(*link.array)} if link.array_rows > 1 else {}
    words += [f"{size} {name}" for name, size in sizes.items()]
    if link.shares_hop and not world.cell:
        words.append(f"cells of {link.users} user{'s' * (link.users > 1)}")
    if cell := world.cell:
        words.append(
            f"{cell.users} user{'s' * (cell.users > 1)} at a power of {cell.power_db:.3g} dB"
        )
    if not world.receiver.direct:
        words.append("no direct path")
    for share, hop in ((world.scatter, "user's"), (world.bs_scatter, "base station's")):
        if share:
            words.append(f"{100 * share:g}% scatter on the {hop} hop")
    if world.wiring is not None:
        words.append("the board's own response")
    elif world.calibration is not None:
        words.append("calibrated")
    if world.beta != 1:
        words.append(f"beta {world.beta:.3g}")
    return ", ".join(words) + world.prior.heading()


def footnote(rows: Sequence[ScoreRow], world: Scenario) -> str:
    lines, row = [], rows[0]
    has_bounds = any("floor_gap_db" in x.scores for x in rows)
    if row.trials and world.cell and not world.prior.examples():
        lines.append(f"Rates: {row.estimator} estimator, {row.trials} fresh trials, 95% intervals.")
    elif row.trials and world.link.shares_hop:
        lines.append(
            f"Real error: {row.estimator} estimator, {row.trials} fresh cells, 95% intervals; "
            "a cell's NMSE is its error energy over its channel energy."
        )
    elif row.trials:
        lines.append(world.prior.footnote(row.trials, str(row.estimator)))
    if (cell := world.cell) and row.trials:
        goal = "sum" if cell.goal == "sum_rate" else "lowest"
        lines.append(
            f"Each trial serves {cell.users} user(s), for the {goal} rate. Net: that rate in a "
            f"block of {world.block_length} symbols, "
            f"less {cell.users * row.W.shape[1]} for the pilots."
        )
    elif "loss_db" in row.scores:
        lines.append("Loss: the received power below that with the true channel, averaged in dB.")
    elif has_bounds:
        floor = "exact" if all(world.sector.periodic) else "dual"
        lines.append(
            f"Angle and gain bounds: hybrid CRB per path, off the design grid; {floor} floor."
        )
    return "\n".join(lines)


def world_notes(world: Scenario, W: Tensor) -> Iterator[str]:
    """Where the model may not hold, and what the readings cannot show."""
    geometry, waves = world.prior.geometry, world.prior.waves
    hops = {"--bs-distance": geometry.base, "--user-distance": geometry.users}
    flags = [flag for flag, hop in hops.items() if not hop.distance]
    if flags and (start := geometry.far_field(world.surface) or 0) > _ARMS_LENGTH_M:
        yield (
            f"the far-field model holds only beyond {start:.1f} m from this surface; "
            f"nearer than that, give {' and '.join(flags)}"
        )
    if world.cell and world.cell.users > 1 == world.link.rows:
        yield "one antenna cannot keep users' signals apart; give the array's size as --antennas"
    mirrored = all(low < 0 < high for low, high in world.sector.ranges)
    if waves.is_plane and mirrored and world.receiver.mirrors(world.physics.calibrated(W)):
        yield (
            "powers through two states cannot tell an angle from its negative; on one-bit "
            "hardware both have the same best setting, and a one-sided range of angles settles it"
        )
