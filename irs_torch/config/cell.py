"""The settings of several users, and what they cannot be combined with."""

import math
from collections.abc import Mapping
from typing import Any

from irs_torch.channels.prior import Prior
from irs_torch.channels.scenario import Cell, Scenario
from irs_torch.optim.beamforming.downlink import check_size
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import RATE_GOALS

CELL = ("users", "power_db")


def cell_of(given: Mapping[str, Any], prior: Prior) -> Cell | None:
    """Users who are named as a shared axis are scored by their rates only where that is asked."""
    is_served = "power_db" in given or given.get("goal") in RATE_GOALS
    if "users" not in given or ("users" in given.get("shared", ()) and not is_served):
        return None
    unit_db = 20 * math.log10(prior.scale())
    power_db = given.get("power_db", given["snr_db"] - unit_db)
    goal = given["goal"] if given.get("goal") in RATE_GOALS else "sum_rate"
    power = 10 ** ((power_db + unit_db) / 10)
    return Cell(given["users"], goal, power, power_db)


def check_precodable(link: Link, receiver: Receiver) -> None:
    """One precoder needs one channel a user, with the antennas' phases."""
    for name in set(link.names) - {"antennas"}:
        raise InputError(f"one precoder cannot serve shared {name}; keep only the antennas' axis")
    if link.rows > 1 and not receiver.combines(link):
        raise InputError(
            "powers hide the phases between antennas; a precoder needs complex readings"
        )


def check_cell(world: Scenario, given: Mapping[str, Any]) -> None:
    """For a design, or its scores."""
    if not (cell := world.cell):
        named = ["power_db"] * ("power_db" in given)
        named += ["that goal"] * (given.get("goal") in RATE_GOALS)
        if named:
            raise InputError(f"{named[0]} is for several users; give their number as users")
        return
    low, high = (x - 20 * math.log10(world.prior.scale()) for x in limits.SNR_DB)
    if not low - 1e-6 <= cell.power_db <= high + 1e-6:
        raise InputError(f"in these channels' units, power_db must be from {low:.0f} to {high:.0f}")
    check_precodable(world.link, world.receiver)
    check_size(cell.users, world.link.rows, world.surface.elements)
    if given.get("adaptive"):
        raise InputError("all users read the same settings, so those cannot adapt; drop adaptive")
