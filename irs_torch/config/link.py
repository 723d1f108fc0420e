"""From settings to the link: its shared axes, the base station's hop, and the users it serves."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from irs_torch.channels.prior import Prior
from irs_torch.channels.scenario import Cell, Scenario
from irs_torch.channels.sparse import ProductPrior
from irs_torch.config.checks import refuse_any, size_of
from irs_torch.config.settings import (
    CELL_USERS,
    LINK_SIZES,
    PATHS,
    LinkSettings,
    Rates,
    Settings,
    Sizes,
)
from irs_torch.io.arrays import opened
from irs_torch.io.export import hop_beside
from irs_torch.optim.beamforming.downlink import check_downlink
from irs_torch.physics.propagation.hop import SharedHop, at_unit_power
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most
from irs_torch.utils.names import RATE_GOALS, parse_antennas
from irs_torch.utils.tensors import COMPLEX, REAL, as_tensor

_AGAIN = 'estimate complex readings with shared=("users", "antennas"), and give that'


def _from_file(path: Path) -> tuple[Any, Any]:
    """The hop and its error in dB. A table of an estimate has its hop in a file beside it."""
    has_beside = path.suffix.lower() == ".csv" and hop_beside(path).exists()
    contents = opened(hop_beside(path) if has_beside else path)
    if "channel" in contents.arrays and "hop" not in contents.arrays:
        raise InputError(f"{path} holds no hop; {_AGAIN}")
    error_db = contents.numbers("hop_error_db").data if "hop_error_db" in contents.arrays else None
    return contents.complex(("hop", "G")), error_db


def hop_of(value: Any, surface: Surface) -> SharedHop | None:
    """From an estimate, channels, a file or an array. Hops that differ keep a leading axis."""
    if value is None or isinstance(value, SharedHop):
        return value
    if isinstance(value, str):
        return None if value == "none" else _checked(*_from_file(Path(value)), surface)
    return _checked(getattr(value, "hop", value), getattr(value, "hop_error_db", None), surface)


def _checked(value: Any, error_db: Any, surface: Surface) -> SharedHop:
    if value is None or not size_of(value):
        raise InputError(f"what is given as hop holds none; {_AGAIN}")
    at_most(size_of(value), limits.CHANNEL_ENTRIES, "values in hop", "give fewer")
    hop = as_tensor("hop", value, COMPLEX, "cpu").detach()
    if hop.ndim == 2 and hop.shape[1] != surface.elements == len(hop):
        hop = hop.T
    if hop.ndim < 2 or hop.shape[-1] != surface.elements:
        raise InputError(
            f"hop has shape {tuple(hop.shape)} but the surface has {surface} elements; "
            "give it as antennas x elements, and set elements"
        )
    at_most(hop.shape[-2], limits.HOP_SIDE, "antennas in hop", "give fewer")
    hop = hop.reshape(-1, *hop.shape[-2:])
    largest = hop.abs().amax((1, 2), keepdim=True)
    if not largest.all():
        raise InputError("hop is all zeros; give the base station's channel to the surface")
    error_db = as_tensor("hop_error_db", -300 if error_db is None else error_db, REAL, "cpu")
    if error_db.numel() not in (1, len(hop)):
        raise InputError("hop_error_db must hold one value for each hop; estimate the hop again")
    remainder = 10 ** (error_db.flatten().clamp(max=0) / 10).expand(len(hop))
    found = SharedHop(at_unit_power(hop / largest)[0], remainder)
    return found.each()[0] if torch.equal(hop, hop[:1].expand_as(hop)) else found


def shared_axes(given: LinkSettings) -> list[str]:
    """An axis is shared if it is named so, or else if its size is given."""
    return list(given.given(Sizes)) if given.shared is None else given.shared


def with_own_axes(given: Settings, prior: Prior) -> Settings:
    """With the antennas that the prior's channels have, and the users who share its hop."""
    array, antennas = given.antennas, prior.antennas()
    if prior.users() and not antennas:
        if array not in (None, 1):
            raise InputError(f"the channels come with one antenna, not {array}; drop antennas")
        return replace(given, antennas=None)
    if isinstance(prior, ProductPrior) and given.users and given.shared is None:
        given = replace(given, shared=["users", *shared_axes(given)])
    if not antennas:
        return given
    if isinstance(array, str) and math.prod(parse_antennas(array)) != antennas:
        raise InputError(f"the hop has {antennas} antennas, not {array}; use one array")
    shared = list(dict.fromkeys([*shared_axes(given), "antennas"]))
    return replace(given, shared=shared, antennas=array if isinstance(array, str) else antennas)


def link_of(given: Settings, surface: Surface) -> Link:
    names = [name for name in shared_axes(given) if name != "users"]
    shares_hop = "users" in shared_axes(given)
    rows, columns = parse_antennas(given.antennas or LINK_SIZES["antennas"])
    each = LINK_SIZES | given.given(Sizes) | {"antennas": rows * columns}
    sizes, users = tuple(each[x] for x in names), (given.users or CELL_USERS) if shares_hop else 1
    if names:
        refuse_any(
            given.given(Sizes).keys() - names,
            "is given but not shared; add it to shared, or drop it",
        )
    entries = users * math.prod(sizes) * surface.elements
    at_most(math.prod(sizes), limits.ROWS, "rows of the shared axes", "keep fewer")
    at_most(entries, limits.LINK_ENTRIES, "shared rows x elements", "keep fewer rows")
    rows = rows if "antennas" in names else 1
    link = Link(tuple(names), sizes, users=users, array_rows=rows, shares_hop=shares_hop)
    if "subcarriers" not in names:
        return link
    bandwidth = given.bandwidth_mhz and 1e6 * given.bandwidth_mhz
    carrier = given.frequency_ghz and 1e9 * given.frequency_ghz
    if bandwidth and carrier and bandwidth > carrier:
        raise InputError("the bandwidth is above the carrier; give them in MHz and in GHz")
    spread = Link.delay_spread if given.delay_spread is None else given.delay_spread
    return replace(link, bandwidth_hz=bandwidth, carrier_hz=carrier, delay_spread=spread)


def check_product(given: Settings, link: Link, receiver: Receiver) -> None:
    """For settings that name a hop, its paths, or users who share it."""
    if link.names != ("antennas",):
        raise InputError(
            "with bs_paths, hop or shared users, the antennas must be shared, and no snapshots or "
            "subcarriers; share antennas, if only an axis of 1"
        )
    if not receiver.combines(link):
        raise InputError(
            "powers hide the phases that tell two hops apart, so complex readings are needed; "
            "use the coherent receiver, or drop bs_paths, hop and shared users"
        )
    paths = (given.bs_paths or 1) * (given.paths or PATHS)
    at_most(paths, limits.CASCADED_PATHS, "bs_paths x paths", "use fewer, or scatter")


def cell_of(given: Settings, snr_db: float, prior: Prior) -> Cell | None:
    """Users who are named as a shared axis are scored by their rates only where that is asked."""
    is_served = given.power_db is not None or given.goal in RATE_GOALS
    if not given.users or ("users" in (given.shared or ()) and not is_served):
        return None
    unit_db = 20 * math.log10(prior.scale())
    power_db = snr_db - unit_db if given.power_db is None else given.power_db
    goal = given.goal if given.goal and given.goal in RATE_GOALS else "sum_rate"
    return Cell(given.users, goal, 10 ** ((power_db + unit_db) / 10), power_db)


def check_precodable(link: Link, receiver: Receiver) -> None:
    """One precoder needs one channel a user, with the antennas' phases."""
    for name in set(link.names) - {"antennas"}:
        raise InputError(f"one precoder cannot serve shared {name}; keep only the antennas' axis")
    if link.rows > 1 and not receiver.combines(link):
        raise InputError(
            "powers hide the phases between antennas; a precoder needs complex readings"
        )


def check_cell(world: Scenario, given: Rates) -> None:
    """Refuse multi-user settings that a design, or its scores, cannot use."""
    if not (cell := world.cell):
        if given.power_db is not None or given.goal in RATE_GOALS:
            name = "that goal" if given.power_db is None else "power_db"
            raise InputError(f"{name} is for several users; give their number as users")
        return
    low, high = (x - 20 * math.log10(world.prior.scale()) for x in limits.SNR_DB)
    if not low - 1e-6 <= cell.power_db <= high + 1e-6:
        raise InputError(f"in these channels' units, power_db must be from {low:.0f} to {high:.0f}")
    check_precodable(world.link, world.receiver)
    check_downlink(cell.users, world.link.rows, world.surface.elements)
