"""A site's paths, from our CSV or from the factory data set's two files."""

from pathlib import Path

import torch

from irs_torch.core import limits
from irs_torch.core.errors import InputError
from irs_torch.io.files import AnyPath, csv_bytes, write
from irs_torch.io.text import Table, read_table
from irs_torch.model.tensors import REAL, phasor
from irs_torch.priors.site_paths import BASE_STATION, Site

COLUMNS = ("link", "user", "power_db", "phase_deg", "azimuth_deg", "elevation_deg")
_BASE_FILE, _USER_FILE = "Info_BR.txt", "Info_RM.txt"


def _path(table: Table, line: int, cells: list[str]) -> list[float]:
    """Power, phase, azimuth and elevation."""
    values = [table.real(line, *pair) for pair in zip(COLUMNS[2:], cells, strict=True)]
    for name, value, most in zip(COLUMNS[2:], values, (1000, 1e9, 360, 90), strict=True):
        if abs(value) > most:
            raise table.error(line, f"{name} is {value:g}; it must lie within +-{most:g}")
    return values


def _site(users: list[str], owners: list[int], rows: list[list[float]], facing: float) -> Site:
    power_db, phase, azimuth, elevation = torch.tensor(rows, dtype=REAL).T
    gain = 10 ** (power_db / 20) * phasor(phase.deg2rad())
    return Site.from_paths(tuple(users), torch.tensor(owners), gain, azimuth - facing, elevation)


def _table(path: Path) -> Table:
    table = read_table(path)
    if len(table.lines) > limits.SITE_PATHS:
        raise InputError(f"{path} is past the limit of {limits.SITE_PATHS} paths; keep fewer users")
    return table


def _from_csv(path: Path) -> Site:
    table = _table(path)
    top, names = table.header(COLUMNS)
    for column in COLUMNS:
        if column not in names:
            raise table.error(
                top, f"the column {column} is missing; the header is {','.join(COLUMNS)}"
            )
    users: dict[str, int] = {}
    owners, rows = [], []
    for line, row in table.records(top, names):
        link, user = row["link"].lower(), row["user"].removeprefix("'")
        if link not in ("bs", "user"):
            raise table.error(line, f"link is {row['link'][:40]!r}; write bs or user")
        if link == "bs" and user.lower() not in ("", "na", "n/a", "nan", "null", "none", "-"):
            raise table.error(line, "a bs row must leave user empty")
        if link == "user" and not user:
            raise table.error(line, "a user row must name its user")
        owners.append(BASE_STATION if link == "bs" else users.setdefault(user, len(users)))
        rows.append(_path(table, line, [row[column] for column in COLUMNS[2:]]))
    for link, present in (("bs", BASE_STATION in owners), ("user", users)):
        if not present:
            raise table.error(top, f"no row below this header has the link {link}; add its paths")
    return _site(list(users), owners, rows, 0)


def _from_factory(folder: Path, facing: float) -> Site:
    owners, rows, user = [], [], 0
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
                rows.append(_path(table, line, [cells[2], cells[0], *cells[azimuth : azimuth + 2]]))
    return _site([str(i) for i in range(user + 1)], owners, rows, facing)


def load_site(path: AnyPath, *, facing: float | None = None) -> Site:
    """Read a site CSV, or a folder with Info_BR.txt and Info_RM.txt.

    The folder's angles are in the room's frame, so it needs ``facing``: the azimuth of the
    surface's normal in degrees, from +x toward +y.
    """
    path = Path(path)
    if not (path.is_dir() or path.name in (_BASE_FILE, _USER_FILE)):
        if facing is not None:
            raise InputError(f"{path} is already in the surface's frame; drop --facing")
        return _from_csv(path)
    if facing is None:
        raise InputError(f"{path} is in the room's frame; add --facing, the surface's azimuth")
    return _from_factory(path if path.is_dir() else path.parent, facing)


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
    write(path, csv_bytes(rows), overwrite=overwrite)
