"""The estimate command's part for several users: one setting and one precoder for a whole file."""

import argparse
from typing import Any

from torch import Tensor

from irs_torch.cli.console import GOALS
from irs_torch.config.link import check_precodable
from irs_torch.experiments.beamforming import priorities
from irs_torch.experiments.setup import Setup
from irs_torch.optim.beamforming.downlink import check_downlink
from irs_torch.optim.beamforming.search import Beams
from irs_torch.pattern import Pattern
from irs_torch.utils import terminal
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import power


def request(args: argparse.Namespace, setup: Setup, shape: tuple[int, ...]) -> dict[str, Any]:
    """The checked keywords of ``beamform``, for readings (users, ..., pilots); or none.

    A pattern that was designed for this many users asks for it by itself.
    """
    world, flags = setup.world, ("power_db", "goal", "weights", "avoid")
    given = {name: x for name in flags if (x := getattr(args, name)) is not None}
    if world.link.shares_hop:
        if given and shape[0] > 1:
            raise InputError(
                "one setting serves one cell; drop --power-db, or give one cell a file"
            )
        if shape[0] > 1:
            return {}
        shape = shape[1:]
    cell, has_other_axes = world.cell, set(world.link.names) - {"antennas"}
    if not given and not (cell and cell.users == shape[0] and not has_other_axes):
        return {}
    if not cell and "power_db" not in given:
        raise InputError(f"--{min(given)} needs the data's power over the noise; give --power-db")
    check_precodable(world.link, world.receiver)
    check_downlink(shape[0], shape[1] if world.link else 1, world.surface.elements)
    priorities(args.weights, args.avoid, shape[:1], "cpu")
    return ({"power_db": cell.power_db, "goal": cell.goal} if cell else {}) | given


def arrays(beams: Beams, setting: Pattern, is_table: bool) -> dict[str, Tensor]:
    """What is saved. A table has it all in one row."""
    found = dict(vars(beams))
    if setting.state_indices is not None:
        found["state_indices"] = setting.state_indices[:, 0]
    return {name: x[None] if is_table else x for name, x in found.items()}


def print_table(beams: Beams, asked: dict[str, Any]) -> None:
    shares = power(beams.precoder).sum(0) / 10 ** (asked["power_db"] / 10)
    rows = [["user", "power %", "expected bit/s/Hz"]]
    for user, (share, rate) in enumerate(zip(shares, beams.rates, strict=True)):
        name = f"{user} (avoided)" if user in asked.get("avoid", ()) else str(user)
        rows.append([name, f"{100 * share:.0f}", f"{rate:.2f}"])
    rows.append(["sum", f"{100 * shares.sum():.0f}", f"{beams.rates.sum():.2f}"])
    goal = GOALS[asked.get("goal", "sum_rate")]
    print(f"One setting for all, for {goal} at a power of {asked['power_db']:.3g} dB:")
    print(terminal.table(rows))
