"""The estimate command's part for several users: one setting and one precoder for a whole file."""

import argparse
from pathlib import Path
from typing import Any

from irs_torch.config.link import check_precodable
from irs_torch.experiments.beamforming import priorities
from irs_torch.experiments.setup import Setup
from irs_torch.io.export import writer_for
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
        # Drop the axis of cells. Several cells count as 0 users, so that the pattern's own number
        # of users never matches below, and no beams are chosen.
        shape = shape[1:] if shape[0] == 1 else (0, *shape[2:])
    cell, has_other_axes = world.cell, set(world.link.names) - {"antennas"}
    if not given and not (cell and cell.users == shape[0] and not has_other_axes):
        return {}
    if not cell and "power_db" not in given:
        raise InputError(f"--{min(given)} needs the data's power over the noise; give --power-db")
    check_precodable(world.link, world.receiver)
    check_downlink(shape[0], shape[1] if world.link else 1, world.surface.elements)
    priorities(args.weights, args.avoid, shape[:1], "cpu")
    return ({"power_db": cell.power_db, "goal": cell.goal} if cell else {}) | given


def path_beside(out: Path) -> Path:
    return out.with_name(f"{out.stem}_beams{out.suffix}")


def file_bytes(path: Path, beams: Beams, setting: Pattern) -> bytes:
    arrays = dict(vars(beams))
    if (indices := setting.state_indices) is not None:
        arrays["state_indices"] = indices[:, 0]
    # The CSV writer makes a row of each index of the first axis, so add one of length 1.
    is_table = path.suffix.lower() == ".csv"
    return writer_for(path)(
        {k: (x[None] if is_table else x).cpu().numpy() for k, x in arrays.items()}
    )


def table(beams: Beams, asked: dict[str, Any]) -> str:
    shares = power(beams.precoder).sum(0) / 10 ** (asked["power_db"] / 10)
    rows = [["user", "power %", "expected bit/s/Hz"]]
    for user, (share, rate) in enumerate(zip(shares, beams.rates, strict=True)):
        name = f"{user}" + " (avoided)" * (user in asked.get("avoid", ()))
        rows.append([name, f"{100 * share:.0f}", f"{rate:.2f}"])
    rows.append(["sum", f"{100 * shares.sum():.0f}", f"{beams.rates.sum():.2f}"])
    goal = "lowest" if asked.get("goal") == "min_rate" else "sum"
    title = f"One setting for all, for the {goal} rate at a power of {asked['power_db']:.3g} dB:"
    return f"{title}\n{terminal.table(rows)}"
