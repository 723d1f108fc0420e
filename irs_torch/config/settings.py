"""Every setting, once, in a typed group. Keywords, flags and a sweep's keys all come from here.

None means that a setting was not given. ``Settings`` is all groups together, and a function's
annotation names the groups that it reads.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from typing import Any, NamedTuple, Self, dataclass_transform

from irs_torch.config import checks
from irs_torch.utils import limits, names
from irs_torch.utils.names import AXES, DIRECT, LAYOUTS, PRESETS, VALUES

# These apply where neither the user nor a saved pattern gives a value.
ELEMENTS, PILOTS, PATHS, SNR_DB = 32, 8, 3, 5.0
LINK_SIZES = {"snapshots": 16, "antennas": 16, "subcarriers": 64}
CELL_USERS = 8


class Option(NamedTuple):
    """``parse`` reads one word of text, and ``words`` is how many it takes, as argparse's nargs.

    A setting with no ``parse`` is an object, which only Python can give.
    """

    parse: type | None
    check: checks.Check
    help: str
    words: int | str | None = None
    metavar: str | tuple[str, ...] | None = None


def setting(*option: Any, default: Any = None, **more: Any) -> Any:
    parse, check, text = option
    text = text if default is None else f"{text} (default: {default})"
    return field(default=default, metadata={Option: Option(parse, check, text, **more)})


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclass(frozen=True, eq=False)
class Group:
    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def given(self, *groups: type) -> dict[str, Any]:
        """The settings of these groups, or of all, that have a value."""
        wanted = options(*groups or [type(self)])
        return {name: x for name in wanted if (x := getattr(self, name)) is not None}

    def __or__(self, other: "Group") -> Self:
        """With the other's values, where it has any."""
        return replace(self, **other.given())


@cache
def options(*groups: type) -> dict[str, Option]:
    every = (x for group in groups for x in fields(group))
    return {x.name: x.metadata[Option] for x in every if x.metadata}


_FILE, _RANGE = {"metavar": "FILE"}, {"words": 2, "metavar": ("LO", "HI")}
_METRES = partial(checks.pair, low=1e-3, high=1e9, rising=True)
_READING = checks.number(-1e100, 1e100)
_TRIPLE, _XYZ = checks.triple, {"words": 3, "metavar": ("X", "Y", "Z")}
_SHARE, _ROWS = checks.number(0, 1), checks.count(1, limits.ROWS)


# fmt: off
class Dimensions(Group):
    elements: int | str | None = setting(str, checks.lattice,
        f"a count, or ROWSxCOLUMNS (default: {ELEMENTS})", metavar="N")
    spacing: list[float] | None = setting(float, partial(checks.pair, low=1e-3, high=100),
        "in wavelengths: one value, or horizontal and vertical (default: 0.5)", words="+")
    pitch_mm: list[float] | None = setting(float, partial(checks.pair, low=1e-3, high=1e4),
        "the spacing in mm instead, with --frequency-ghz", words="+", metavar="MM")
    frequency_ghz: float | None = setting(float, checks.number(1e-3, 1e4),
        "the carrier, in GHz", metavar="GHZ")
    preset: str | None = setting(str, checks.one_of(PRESETS), f"a board: {', '.join(PRESETS)}")


class Switching(Group):
    beta: float | None = setting(float, checks.number(1e-12, 1),
        "the power an element reflects (default: 1)")
    bits: int | None = setting(int, checks.count(1, 8), "use 2^BITS evenly spaced phases")
    states: Any = setting(str, checks.source,
        "measured states: a table of amplitude,phase_deg, perhaps over frequency; or Touchstone "
        "files, as a folder or a,b", **_FILE)


class Datasheet(Switching, Dimensions):
    groups: Any = setting(str, checks.source,
        "elements that switch together: columns, rows, a block such as 2x2, or a file of one "
        "integer an element, with -1 for an absent one")


class Characterized(Group):
    response: Any = setting(str, checks.source,
        "the board's states, wiring and factors together, as characterize writes them", **_FILE)


class SurfaceSettings(Characterized, Datasheet):
    """The surface."""

    calibration: Any = setting(str, checks.source,
        "one complex factor an element, as calibrate writes it", **_FILE)


class Angles(Group):
    angles: list[float] | None = setting(float, checks.angles,
        "range of the normalised (horizontal) angle (default: -1 1)", **_RANGE)
    vertical_angles: list[float] | None = setting(float, checks.angles,
        "range of the normalised vertical angle (default: -1 1)", **_RANGE)
    angle_range: Any = setting(None, lambda name, value: value,
        "both in one: (low, high) for every axis, or one such pair for each")


class UsersInDegrees(Group):
    user_azimuth: list[float] | None = setting(float, checks.degrees,
        "the users' range in degrees, instead of --angles", **_RANGE)
    user_elevation: list[float] | None = setting(float, checks.degrees,
        "the users' range of elevation, in degrees", **_RANGE)


class FeedDirection(Group):
    bs_azimuth: list[float] | None = setting(float, checks.degrees,
        "the base station in degrees: a value or a range (default: 0)", words="+", metavar="DEG")
    bs_elevation: list[float] | None = setting(float, checks.degrees,
        "its elevation, likewise", words="+", metavar="DEG")


class InDegrees(FeedDirection, UsersInDegrees):
    """Both ends' directions."""


class Distances(Group):
    bs_distance: list[float] | None = setting(float, _METRES,
        "the base station's distance in metres: a value or a range; needs the carrier "
        "(default: the far field)", words="+", metavar="M")
    user_distance: list[float] | None = setting(float, _METRES,
        "the users' distance, likewise", words="+", metavar="M")


class FeedSettings(Distances, FeedDirection):
    bs_taper: float | None = setting(float, checks.number(0, 1000),
        "q of a feed at --bs-distance whose field falls as cos^q off its axis, which points at "
        "the surface's centre (default: 0; an estimate fits it)", metavar="Q")


class Ends(FeedSettings, InDegrees, Angles):
    """Where the base station and the users may stand."""


class PriorSource(Group):
    site: Any = setting(str, checks.source,
        "ray-traced paths: a CSV, a DeepMIMO or factory folder, or the example, street", **_FILE)
    channels: Any = setting(str, checks.source,
        "example channels: complex, count x elements or count x antennas x elements; or rician; "
        "or your own function that draws them, as a flag MODULE:FUNCTION",
        **_FILE)
    prior: Any = setting(None, checks.prior, "a Prior of your own")


class SiteFolder(Group):
    facing: float | None = setting(float, checks.number(-360, 360),
        "for a site folder: the azimuth of its normal, in degrees", metavar="DEG")
    transmitter: int | None = setting(int, checks.count(0, 10**6),
        "for a DeepMIMO folder: which transmitter is the surface, from 0", metavar="I")
    base_station: int | None = setting(int, checks.count(0, 10**9),
        "for a DeepMIMO folder: which receiver is the base station, from 0", metavar="I")


class Positions(Group):
    bs_position: list[float] | None = setting(float, _TRIPLE,
        "for rician channels, in metres (default: 0 0 10)", **_XYZ)
    surface_position: list[float] | None = setting(float, _TRIPLE, "(default: 50 10 10)", **_XYZ)
    user_position: list[float] | None = setting(float, _TRIPLE,
        "the centre of the users' disc (default: 50 0 1.5)", **_XYZ)
    user_radius: float | None = setting(float, checks.number(0, 1e9), "(default: 5)", metavar="M")
    reference_loss_db: float | None = setting(float, checks.number(-300, 300),
        "each link's path loss at 1 m (default: 30)", metavar="DB")
    exponents: list[float] | None = setting(float, _TRIPLE,
        "of the path loss: to the surface, from it, and direct (default: 2.2 2.8 3.5)", words=3,
        metavar="N")
    rice_factors_db: list[float] | None = setting(float, _TRIPLE,
        "of those three links (default: 10 10 -100)", words=3, metavar="DB")


class GeometrySettings(Positions, SiteFolder, PriorSource, Ends):
    """The geometry."""

    direct_gains: Any = setting(str, checks.source,
        "the direct paths of example channels: count, or count x antennas", **_FILE)
    paths: int | None = setting(int, checks.count(1, limits.PATHS),
        f"cascaded paths (default: {PATHS}; an estimate chooses)", metavar="L")


class Room(Group):
    """The room."""

    scatter: float | None = setting(float, _SHARE,
        "the share of the user's hop that is diffuse: 0.5 in an office, 1 if blocked (default: 0)",
        metavar="SHARE")
    rician_db: float | None = setting(float, checks.number(-100, 100),
        "the Rice factor: the power of paths that do not fade, over the scatter's", metavar="DB")
    bs_scatter: float | None = setting(float, _SHARE,
        "the diffuse share of the base station's hop; both are 1 in a cavity", metavar="SHARE")


class Noise(Group):
    """The noise."""

    snr_db: float | None = setting(float, checks.number(*limits.SNR_DB),
        f"pilot power over noise, in dB (default: {SNR_DB}; an estimate finds it)", metavar="DB")
    pilot_dbm: float | None = setting(float, checks.number(-300, 300),
        "the pilot's power; with --noise-dbm, another way to give the SNR", metavar="DBM")
    noise_dbm: float | None = setting(float, checks.number(-300, 300),
        "the noise's power", metavar="DBM")
    gain_db: float | None = setting(None, checks.number(*limits.POWER_DB),
        "the mean power gain of a function's channels, which its pattern remembers")


class Reception(Group):
    """The receiver."""

    receiver: Any = setting(str, checks.receiver,
        "coherent (the default) if the phase of y can be trusted, else power")
    direct: str | None = setting(str, checks.one_of(DIRECT),
        "unknown (the default), or none if the direct path is blocked")


class Levels(Group):
    """A power meter."""

    units: str | None = setting(str, checks.units,
        "what real readings are: db (dBm too), power or amplitude")
    floor: float | None = setting(float, _READING,
        "readings at or below this, in their own units, are only upper bounds "
        "(default: a lowest reading that repeats, or is a round number of dB)")
    ceiling: float | None = setting(float, _READING,
        "readings at or above this, in their own units, are only lower bounds "
        "(default: a highest reading at which different settings pile up)")


class Sharing(Group):
    """Shared axes."""

    shared: list[str] | None = setting(str, checks.axes,
        f"the axes of y just before the pilots that see the same paths, in order: "
        f"{', '.join(AXES)}; or users antennas, for users who share the base station's hop",
        words="+", metavar="AXIS")


class Sizes(Group):
    snapshots: int | None = setting(int, _ROWS,
        f"how many (default: {LINK_SIZES['snapshots']}, if they are shared)", metavar="COUNT")
    antennas: int | str | None = setting(str, checks.lattice,
        "the base station's: a count, or ROWSxCOLUMNS, numbered row by row "
        f"(default: {LINK_SIZES['antennas']}, if they are shared)", metavar="M")
    subcarriers: int | None = setting(int, _ROWS,
        f"how many (default: {LINK_SIZES['subcarriers']}, if they are shared)", metavar="COUNT")


class Hops(Group):
    bs_paths: int | None = setting(int, checks.count(1, limits.PATHS),
        "the paths of the base station's hop; paths then counts those of each user's own",
        metavar="COUNT")
    hop: Any = setting(str, checks.source,
        "the base station's hop, if known: an earlier estimate, or antennas x elements; none "
        "drops a pattern's", **_FILE)


class LinkSettings(Hops, Sizes, Sharing):
    """The link."""

    bandwidth_mhz: float | None = setting(float, checks.number(1e-6, 1e6),
        "of all subcarriers together, in MHz; with the carrier, squint is accounted for",
        metavar="MHZ")


class Simulated(Group):
    """Simulated links."""

    delay_spread: float | None = setting(float, _SHARE,
        "the longest delay, as a share of the symbol (default: 0.25)", metavar="SHARE")
    users: int | None = setting(int, checks.count(1, limits.CELL_USERS),
        "how many are served at once, by one setting and one precoder; if they are shared, how "
        f"many share a hop (default: {CELL_USERS})", metavar="COUNT")


class Rates(Group):
    """The data phase."""

    goal: str | None = setting(str, checks.one_of(names.GOALS),
        "what the learned objective trains for: error (of the channel, the default) or gain (in "
        "received power); with users, sum_rate (their default) or min_rate")
    power_db: float | None = setting(float, checks.number(*limits.POWER_DB),
        "the data's total power over the noise, in the channel's units (default: the pilots')",
        metavar="DB")
    block_length: int | None = setting(int, checks.count(1, 10**12),
        "the symbols for which the channels hold, for the net rate (default: 1000)",
        metavar="SYMBOLS")


class Aim(Group):
    """The objective."""

    pilots: int | None = setting(int, checks.count(1, limits.PILOTS),
        f"columns of W (default: {PILOTS})", metavar="K")
    objective: Any = setting(str, checks.objective,
        f"{', '.join(names.OBJECTIVES)} (default: hybrid for pgm and adam, channel for lbfgs, "
        "learned with a site or channels)")
    look_angles: int | None = setting(int, checks.count(1, limits.LOOK_ANGLES),
        "for the hybrid objective (default: N; twice as many per axis with states or in a "
        "sector wider than 1)", metavar="COUNT")
    zone_weight: float = setting(float, _SHARE,
        "for the site objective: 0 suits a plain LMMSE receiver, 1 a known component", default=0.2)


class Solver(Group):
    """The solver."""

    method: list[str] | None = setting(str, checks.methods,
        f"one or more of {', '.join(names.SOLVERS)}, or a baseline's name to save it "
        "(default: every solver; lbfgs alone for any objective but hybrid)", words="+")
    init: Any = setting(str, checks.source,
        f"the start: a pattern file, or one of {', '.join(names.BASELINES)}", default="random",
        metavar="NAME_OR_FILE")
    restarts: int = setting(int, checks.count(1, 1000),
        "runs to keep the best of; all but the first start at random", default=1)
    step_size: float = setting(float, checks.number(1e-9, 1e3), "PGM's delta", default=1.0)
    learning_rate: float | None = setting(float, checks.number(1e-9, 1e3),
        "Adam's, in radians (default: 0.5; 0.1 for a loss of random draws)")
    tolerance: float = setting(float, _SHARE,
        "stop when |change of W|^2 / |W|^2 falls to this", default=1e-10)
    max_steps: int | None = setting(int, checks.count(1, 10**7),
        "the step cap (default: 1000 for the hybrid objective, 250 or 600 for learned, else 200)")
    adaptive: bool | None = setting(bool, checks.switch,
        "choose each pilot from the readings so far, where that pays; play it with Sounder")


class Effort(Group):
    """The path search."""

    effort: int | None = setting(int, checks.count(1, limits.EFFORT),
        "the width of its beam; ten times that for a fit that stays above the noise "
        "(default: 400, less on large problems, 2 at a site, 24 from powers)")


class Fitting(Effort):
    """The estimator."""

    estimator: Any = setting(str, checks.estimator,
        f"{', '.join(names.ESTIMATORS)}, or your own function, as a flag MODULE:FUNCTION (default: "
        "posterior, or learned with a site or channels; design and evaluate score clean paths "
        "with ml)")


class Seed(Group):
    """Random draws."""

    seed: int = setting(int, checks.count(0, 2**63 - 1), "fixes every random draw", default=0)


class Scoring(Seed):
    """The scoring."""

    trials: int | None = setting(int, checks.count(0, limits.TRIALS),
        "simulated channels behind the real error; 0 skips it (default: by size)")


class Compute(Group):
    """The processor."""

    device: str = setting(str, lambda name, value: str(value), "a torch device", default="cpu")


class PatternFile(Group):
    """Pattern files."""

    layout: str | None = setting(str, checks.one_of(LAYOUTS), " or ".join(LAYOUTS))
    values: str | None = setting(str, checks.one_of(VALUES), f"one of {', '.join(VALUES)}")
    variable: str | None = setting(str, checks.text, "which array, sheet or column of a file")
# fmt: on


class Settings(
    PatternFile,
    Compute,
    Scoring,
    Fitting,
    Solver,
    Aim,
    Rates,
    Simulated,
    LinkSettings,
    Levels,
    Reception,
    Noise,
    Room,
    GeometrySettings,
    SurfaceSettings,
):
    pass


# The groups that each kind of work reads.
FOR_CHANNELS = (SurfaceSettings, GeometrySettings, Room, Reception, LinkSettings)
FOR_ESTIMATES = (*FOR_CHANNELS, Noise, Levels, Fitting, Compute)
FOR_SCORES = (*FOR_ESTIMATES, Simulated, Rates, Scoring)
FOR_DESIGNS = (*FOR_SCORES, Aim, Solver, PatternFile)
FOR_CALIBRATION = (
    SurfaceSettings,
    GeometrySettings,
    Noise,
    Reception,
    Levels,
    Sharing,
    Effort,
    Compute,
)
FOR_BENCHES = (Reception, Levels, Effort, Seed, Compute)
OPTIONS = options(Settings)
