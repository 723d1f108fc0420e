"""A site's paths, from our CSV, the factory data set's two files, or a DeepMIMO folder."""

import math
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch

from irs_torch.channels.site import BASE_STATION, Site
from irs_torch.io.files import AnyPath, csv_bytes, parsing, readable, write
from irs_torch.io.tables import Table, is_json, is_workbook, read_table, split_text, table_of
from irs_torch.io.text import kind, read_text
from irs_torch.io.tracers import check_paths, is_scenario, read_scenario
from irs_torch.physics.surface import check_degrees
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, InputWarning, listed, report, warn
from irs_torch.utils.tensors import phasor

COLUMNS = ("link", "user", "power_db", "phase_deg", "azimuth_deg", "elevation_deg")
EXAMPLE_SITES = {"street": Path(__file__).parents[1] / "data/street.csv"}
_BASE_FILE, _USER_FILE = "Info_BR.txt", "Info_RM.txt"
_DELAYS = {"delay_s": 1.0, "delay_us": 1e-6, "delay_ns": 1e-9}
# The limit on a file's values allows each path our seven columns and two more.
_MOST = 9 * limits.SITE_PATHS


def _count_paths(path: Path) -> int:
    """By a search of the bytes, since parsing takes 20 s and 1.7 GB at the limit."""
    if is_workbook(readable(path)):
        with parsing(path, "workbook"), zipfile.ZipFile(path) as book:
            sheets = (book.read(x).split(b"</row>") for x in book.namelist())
            # A path has five filled cells or more, and so has the header.
            return max(sum(row.count(b"</c>") >= 5 for row in rows) for rows in sheets) - 1
    # Without its zero bytes, UTF-16 is searched as ASCII.
    data = path.read_bytes().replace(b"\0", b"").replace(b"\r", b"\n").lower()
    if path.name in (_BASE_FILE, _USER_FILE):
        return len(re.findall(rb"(?m)^[ \t]*[-+.\d]", data))
    if is_json(path, data[:999].decode("ascii", "ignore")):
        # The first record, and each that opens right after another has closed.
        return 1 + len(re.findall(rb"[\]}][\s,]*[\[{]", data))
    # Below the header, each line that is no comment, and has a digit and a link.
    below_header = data.partition(b"link")[2]
    return len(re.findall(rb'\n(?=.*?\d)(?![" \t]*[#%!/]).*?\b(?:bs|user)\b()', below_header))


def _site(
    users: Sequence[str],
    owners: Sequence[int],
    paths: np.ndarray,
    place: Callable[[int], str],
    facing: float,
) -> Site:
    """``paths`` has rows of power in dB; phase, azimuth and elevation in degrees; any delay.

    ``place`` gives a path's file and line.
    """
    if len(faults := np.argwhere(abs(paths[:4]) > np.array([[1000], [1e9], [360.01], [360.01]]))):
        row, at = faults[0]
        raise InputError(f"{place(at)}: {COLUMNS[2 + row]} is {paths[row, at]:g}; check its unit")
    power_db, phase, azimuth, elevation, *delay = torch.from_numpy(paths)
    # Site checks the angles too, but cannot name a line, and sees azimuths only after the turn.
    check_degrees(azimuth, elevation, place)
    gain = 10 ** (power_db / 20) * phasor(phase.deg2rad())
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return Site.from_paths(
            tuple(users), torch.tensor(owners), gain, azimuth - facing, elevation, *delay
        )


def _from_table(table: Table) -> Site:
    check_paths(table.path, len(table.lines))
    columns = {x.name: x for x in table.columns}
    rows = []
    for column in COLUMNS:
        # Radians and zenith angles may stand in for degrees and elevations.
        angles = column, column.replace("elevation", "zenith")
        names = [x for name in angles for x in (name, name.replace("_deg", "_rad")) if x in columns]
        if not names or sum(x.name == names[0] for x in table.columns) > 1:
            raise table.error(
                None,
                f"the column {column} is missing, or stands twice; "
                f"the header is {','.join(COLUMNS)}",
            )
        if column not in COLUMNS[:2]:
            values = table.real(columns[names[0]]) * (180 / math.pi if "_rad" in names[0] else 1)
            rows.append(90 - values if "zenith" in names[0] else values)
    if delay := next((name for name in _DELAYS if name in columns), None):
        rows.append(table.real(columns[delay]) * _DELAYS[delay])
    elif "delay" in columns:
        warn(
            f"{table.path}: the column delay has no unit and is left out; "
            "head it delay_s or delay_ns"
        )
    if len({*abs(rows[1][:999])}) > 5 and abs(rows[1]).max() < 2 * math.pi + 0.01:
        warn(
            f"{table.path}: the phases look like radians; if they are, head their column phase_rad"
        )
    users, owners = dict[str, int](), []
    links = zip(columns["link"].cells, columns["user"].cells, strict=True)
    for row, (link, user) in enumerate(links):
        if link.lower() == "bs" and kind(user) == "lost":
            owners.append(BASE_STATION)
        elif link.lower() == "user" and user:
            owners.append(users.setdefault(user.removeprefix("'"), len(users)))
        else:
            raise table.error(
                row, f"link is {link[:40]!r}; write bs with no user, or user with its name"
            )
    if not (users and BASE_STATION in owners):
        raise table.error(None, f"no row has the link {'bs' if users else 'user'}; add its paths")
    return _site(
        [*users], owners, np.stack(rows), lambda i: f"{table.path}, line {table.lines[i]}", 0
    )


def _from_factory(folder: Path, facing: float) -> Site:
    """Each line has phase, delay, power, and azimuth and elevation of arrival and of departure."""
    check_paths(folder, _count_paths(folder / _BASE_FILE) + _count_paths(folder / _USER_FILE))
    owners, paths, places = list[int](), [], []
    # The surface is where the base station's paths arrive and the users' paths depart.
    for path, azimuth in ((folder / _BASE_FILE, 3), (folder / _USER_FILE, 5)):
        rows, comments, _ = split_text(path, read_text(path), _MOST)
        marks = [line for line, cells in rows.items() if "".join(cells).lower() == "<ue>"]
        table = table_of(path, {line: rows[line] for line in sorted(rows.keys() - marks)}, comments)
        if len(columns := [x for x in table.columns if any(x.cells)]) != 7:
            raise table.error(None, f"{len(columns)} values where a path has 7; mend it")
        if path.name == _USER_FILE:
            owners += np.searchsorted(marks, table.lines).tolist()
        else:
            owners += [BASE_STATION] * len(table.lines)
        paths.append([table.real(columns[i]) for i in (2, 0, azimuth, azimuth + 1, 1)])
        places += [f"{path}, line {line}" for line in table.lines]
    check_paths(folder, len(owners))
    users = [*map(str, range(len(marks) + 1))]
    return _site(users, owners, np.concatenate(paths, 1), places.__getitem__, facing)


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
    receiver numbered ``base_station`` is the base station. The example site is named ``street``.

    >>> len(load_site("street").users)
    200
    """
    path = Path(path) if Path(path).exists() else EXAMPLE_SITES.get(str(path), Path(path))
    if path.suffix.lower() == ".p2m" or (any(path.glob("*.p2m")) and not is_scenario(path)):
        raise InputError(
            f"{path} is Wireless InSite's output, which is not read; DeepMIMO converts it"
        )
    # A dynamic scenario has a folder for each scene.
    if not is_scenario(path) and (scenes := sorted(filter(is_scenario, path.glob("*")))):
        raise InputError(
            f"{path} holds the DeepMIMO scenes {listed(x.name for x in scenes)}; "
            f"name one, as in {scenes[0]}"
        )
    if not is_scenario(path) and (transmitter, base_station) != (None, None):
        raise InputError(f"{path} is not a DeepMIMO folder; drop --transmitter and --base-station")
    if not (path.is_dir() or path.name in (_BASE_FILE, _USER_FILE)):
        if facing is not None:
            raise InputError(f"{path} is already in the surface's frame; drop --facing")
        check_paths(path, _count_paths(path))
        site = _from_table(read_table(path, _MOST))
    elif facing is None:
        raise InputError(f"{path} is in the room's frame; add --facing, the surface's azimuth")
    elif is_scenario(path):
        site = read_scenario(path, facing, transmitter, base_station)
    else:
        site = _from_factory(path if path.is_dir() else path.parent, facing)
    report(path, f"{len(site.users)} users, {len(site.gain)} paths in front of the surface")
    return site


def save_site(site: Site, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write a site CSV, with values rounded to four decimals."""
    azimuth = (site.azimuth_deg + 180).remainder(360) - 180
    power_db, phase = 20 * site.gain.abs().log10(), site.gain.angle().rad2deg()
    delay_ns = [] if site.delay_s is None else [1e9 * site.delay_s]
    paths = torch.stack([power_db, phase, azimuth, site.elevation_deg, *delay_ns], 1)
    rows = []
    for owner, values in zip(site.owner.tolist(), paths.tolist(), strict=True):
        link = ("bs", "") if owner == BASE_STATION else ("user", site.users[owner])
        cells = *link, *(round(x, 4) for x in values)
        rows.append(dict(zip((*COLUMNS, "delay_ns"), cells, strict=False)))
    write(path, csv_bytes(rows), overwrite=overwrite)
