"""A site's paths, from our CSV, the factory data set's two files, or a DeepMIMO folder."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from irs_torch.core import limits
from irs_torch.core.errors import InputError, InputWarning, warn
from irs_torch.io.arrays import report
from irs_torch.io.files import AnyPath, csv_bytes, readable, write
from irs_torch.io.formats.any_file import read_any_table
from irs_torch.io.formats.text import Table
from irs_torch.io.sites.deepmimo import check_not_dynamic, is_scenario, read_scenario
from irs_torch.io.tables.cells import is_lost
from irs_torch.model.angle_checks import check_degrees
from irs_torch.model.tensors import REAL, phasor
from irs_torch.priors.site_paths import BASE_STATION, Site

COLUMNS = ("link", "user", "power_db", "phase_deg", "azimuth_deg", "elevation_deg")
_BASE_FILE, _USER_FILE = "Info_BR.txt", "Info_RM.txt"
# The columns that may stand in for one of ours.
_OTHERS = {
    "phase_deg": ("phase_rad",),
    "azimuth_deg": ("azimuth_rad",),
    "elevation_deg": ("elevation_rad", "zenith_deg", "zenith_rad"),
}
_DELAYS = {"delay_s": 1.0, "delay_us": 1e-6, "delay_ns": 1e-9}
EXAMPLE_SITES = {"street": Path(__file__).parents[2] / "data/street.csv"}
# With this many distinct phases, all below 2 pi, the unit is probably radians and not degrees.
_PHASES_TO_JUDGE = 6


def _path(table: Table, line: int, names: Sequence[str], cells: list[str]) -> list[float]:
    """Power, phase, azimuth and elevation, in dB and degrees."""
    values = []
    for name, cell, most in zip(names, cells, (1000, 1e9, 360, 360), strict=True):
        value = table.real(line, name, cell)
        value = math.degrees(value) if name.endswith("_rad") else value
        if abs(value) > most + 0.01:
            unit = " degrees" * name.endswith("_rad")
            raise table.error(line, f"{name} is {cell}; it must lie within +-{most:g}{unit}")
        values.append(90 - value if name.startswith("zenith") else value)
    return values


def _site(
    users: list[str],
    owners: list[int],
    rows: list[list[float]],
    places: list[str],
    facing: float,
    delays: list[float],
) -> Site:
    power_db, phase, azimuth, elevation = torch.tensor(rows, dtype=REAL).T
    # Here the check can name a line, and sees the azimuths before they are turned.
    check_degrees(azimuth, elevation, places.__getitem__)
    gain = 10 ** (power_db / 20) * phasor(phase.deg2rad())
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return Site.from_paths(
            tuple(users),
            torch.tensor(owners),
            gain,
            azimuth - facing,
            elevation,
            torch.tensor(delays, dtype=REAL) if delays else None,
        )


def _table(path: Path) -> Table:
    table = read_any_table(path, rows=limits.SITE_PATHS)
    if len(table.lines) > 1 + limits.SITE_PATHS:
        raise InputError(f"{path} is past the limit of {limits.SITE_PATHS} paths; keep fewer users")
    return table


def _from_csv(path: Path) -> tuple[Site, str]:
    table = _table(path)
    top, names = table.header([*COLUMNS, *(x for group in _OTHERS.values() for x in group)])
    taken = []
    for column in COLUMNS:
        found = [name for name in (column, *_OTHERS.get(column, ())) if name in names]
        if not found:
            raise table.error(
                top, f"the column {column} is missing; the header is {','.join(COLUMNS)}"
            )
        taken.append(found[0])
    users: dict[str, int] = {}
    owners, rows, places, delays = [], [], [], []
    delay = next((name for name in names if name in _DELAYS), None)
    if not delay and "delay" in names:
        warn(f"{path}: the column delay has no unit and is left out; head it delay_s or delay_ns")
    for line, row in table.records(top, names):
        link = row["link"].lower()
        user = row["user"].removeprefix("'")
        if link not in ("bs", "user"):
            raise table.error(line, f"link is {row['link'][:40]!r}; write bs or user")
        if link == "bs" and not is_lost(user):
            raise table.error(line, "a bs row must leave user empty")
        if link == "user" and not user:
            raise table.error(line, "a user row must name its user")
        owners.append(BASE_STATION if link == "bs" else users.setdefault(user, len(users)))
        rows.append(_path(table, line, taken[2:], [row[column] for column in taken[2:]]))
        places.append(f"{path}, line {line}")
        if delay:
            delays.append(table.real(line, delay, row[delay]) * _DELAYS[delay])
    for link, present in (("bs", BASE_STATION in owners), ("user", users)):
        if not present:
            raise table.error(top, f"no row below this header has the link {link}; add its paths")
    phases = {abs(row[1]) for row in rows}
    if len(phases) >= _PHASES_TO_JUDGE and max(phases) < 2 * math.pi + 0.01:
        warn(f"{path}: the phases look like radians; if they are, head their column phase_rad")
    said = f"columns {', '.join([*taken, delay] if delay else taken)}"
    return _site(list(users), owners, rows, places, 0, delays), said


def _from_factory(folder: Path, facing: float) -> tuple[Site, str]:
    owners, rows, places, delays, user = [], [], [], [], 0
    # The surface is where the base station's paths arrive and the users' paths depart.
    for name, azimuth in ((_BASE_FILE, 3), (_USER_FILE, 5)):
        table = _table(folder / name)
        for line, cells in table.lines:
            if name == _USER_FILE and [cell.lower() for cell in cells] == ["<ue>"]:
                user += 1
            elif len(cells) != 7:
                raise table.error(line, f"{len(cells)} values where a path has 7; mend it")
            else:
                owners.append(BASE_STATION if name == _BASE_FILE else user)
                wanted = [cells[2], cells[0], *cells[azimuth : azimuth + 2]]
                rows.append(_path(table, line, COLUMNS[2:], wanted))
                delays.append(table.real(line, "the delay", cells[1]))
                places.append(f"{table.path}, line {line}")
    site = _site([str(i) for i in range(user + 1)], owners, rows, places, facing, delays)
    return site, f"{_BASE_FILE} and {_USER_FILE}, facing {facing:g} degrees"


def _check_not_insite(path: Path) -> None:
    if path.is_dir():
        found = (
            not (path / _BASE_FILE).exists() and not is_scenario(path) and any(path.glob("*.p2m"))
        )
    else:
        with readable(path).open("rb") as file:
            found = path.suffix.lower() == ".p2m" or file.read(15) == b"# Receiver Set:"
    if found:
        raise InputError(
            f"{path} is Wireless InSite's output (.p2m), which is not read; DeepMIMO converts it "
            f"(deepmimo.convert) to a folder that is"
        )


def load_site(
    path: AnyPath,
    *,
    facing: float | None = None,
    transmitter: int | None = None,
    base_station: int | None = None,
) -> Site:
    """Read a site's table, a DeepMIMO scenario, or a folder with Info_BR.txt and Info_RM.txt.

    A folder's angles are in the room's frame, so it needs ``facing``: the azimuth of the surface's
    normal in degrees, from +x toward +y. For DeepMIMO, ``transmitter`` is the surface and the
    receiver ``base_station`` stands for that. The example site is named ``street``.

    >>> len(load_site("street").users)
    200
    """
    path = Path(path) if Path(path).exists() else EXAMPLE_SITES.get(str(path), Path(path))
    _check_not_insite(path)
    check_not_dynamic(path)
    if not is_scenario(path) and (transmitter, base_station) != (None, None):
        raise InputError(f"{path} is not a DeepMIMO folder; drop --transmitter and --base-station")
    if not (path.is_dir() or path.name in (_BASE_FILE, _USER_FILE)):
        if facing is not None:
            raise InputError(f"{path} is already in the surface's frame; drop --facing")
        site, said = _from_csv(path)
    elif facing is None:
        raise InputError(f"{path} is in the room's frame; add --facing, the surface's azimuth")
    elif is_scenario(path):
        site = read_scenario(path, facing, transmitter, base_station)
        said = f"DeepMIMO, receiver {base_station} as the base station, facing {facing:g} degrees"
    else:
        site, said = _from_factory(path if path.is_dir() else path.parent, facing)
    report(path, said, f"{len(site.users)} users, {len(site.gain)} paths in front of the surface")
    return site


def save_site(site: Site, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write a site CSV, with values rounded to four decimals."""
    azimuth = (site.azimuth_deg + 180).remainder(360) - 180
    columns = (
        20 * site.gain.abs().log10(),
        site.gain.angle().rad2deg(),
        azimuth,
        site.elevation_deg,
    )
    rows = []
    for owner, values in zip(site.owner.tolist(), torch.stack(columns, 1).tolist(), strict=True):
        who = ("bs", "") if owner == BASE_STATION else ("user", site.users[owner])
        rows.append(dict(zip(COLUMNS, (*who, *(round(x, 4) for x in values)), strict=True)))
    if site.delay_s is not None:
        for row, delay in zip(rows, site.delay_s.tolist(), strict=False):
            row["delay_ns"] = round(1e9 * delay, 4)
    write(path, csv_bytes(rows), overwrite=overwrite)
