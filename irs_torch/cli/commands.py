"""Each command's help and flags. Nothing here imports torch, so help comes at once."""

from pathlib import Path
from typing import Any, NamedTuple

from irs_torch.config.settings import (
    FOR_BENCHES,
    FOR_CALIBRATION,
    FOR_DESIGNS,
    FOR_ESTIMATES,
    FOR_SCORES,
    Characterized,
    Datasheet,
    Ends,
    FeedSettings,
    PatternFile,
    Sharing,
    SurfaceSettings,
)
from irs_torch.utils import names


class Flag:
    """The arguments of ``add_argument``, with the help second."""

    def __init__(self, names: str, help: str | None = None, **options: Any) -> None:
        self.names, self.options = names.split(), {"help": help, **options}


class Command(NamedTuple):
    """``about`` opens its help, and ``usual`` names the flags that --help shows.

    ``flags`` are its own, by their heading. It also takes the ``settings`` of these groups, ``but``
    for some. With ``takes_lists``, each setting of one value takes several.
    """

    about: str
    usual: str
    flags: dict[str, list[Flag]]
    settings: tuple[type, ...] = ()
    but: tuple[str, ...] = ()
    takes_lists: bool = False
    usage: tuple[str, ...] = ("",)
    epilog: str | None = None


def _out(kind: str, default: str) -> Flag:
    return Flag("--out", f"(default: {default})", type=Path, metavar=kind)


_INHERITED = "The surface, the prior and the receiver default to those saved with the pattern."
_IN_DB = "Readings are powers in dB, unless --units or --receiver says otherwise."
_FORCE = Flag("--force", "replace a different result", action="store_true")
_FOLDER = [_out("DIR", "under checkpoints/, named after the settings"), _FORCE]
_RUN_FOLDER = [
    _out("DIR", "a new one under checkpoints/; a run resumes from the log in DIR"),
    _FORCE,
]

# fmt: off
_JOBS = [
    Flag("--devices", "processes at once", type=int, default=1),
    Flag("--slurm", "submit a job array with these sbatch options, and wait for it",
        nargs="*", metavar="OPTION=VALUE"),
]
_PRIORITIES = [
    Flag("--weights", "one for each user", nargs="+", type=float, metavar="W"),
    Flag("--avoid", "users to keep the signal from, from 0", nargs="+", type=int, metavar="I"),
]
_MEASUREMENTS = [
    Flag("--pilots-in", "for a square table, or a recording of several", choices=names.PILOT_AXES),
    Flag("--measurement-variable", "which array holds them", metavar="NAME"),
    Flag("--axes",
        f"for measurements with several axes, each one in order: {', '.join(names.FILE_AXES)}",
        nargs="+", choices=names.FILE_AXES, metavar="AXIS"),
]
_BENCH = [
    Flag("--board", "opensourceris:PORT, or command:PROGRAM, which gets the state indices on its "
        "input; repeat it to tile boards, row by row", action="append", metavar="KIND:ADDRESS"),
    Flag("--meter", "visa:RESOURCE, or command:PROGRAM, which prints a number; to steer for "
        "several users, repeat it", action="append", metavar="KIND:ADDRESS"),
    Flag("--query", "what a visa meter is sent for each reading; once, or once for each meter",
        action="append", metavar="TEXT"),
    Flag("--reply", "what each number of the meter's reply or point is, if it has several and no "
        "units: db, power, amplitude, deg, rad, re, im or skip", nargs="+", type=str.lower,
        choices=("db", "power", "amplitude", "deg", "rad", "re", "im", "skip"), metavar="WORD"),
    Flag("--datatype", "of a trace's binary block: float32 or float64, then -big or -little",
        choices=("float32-big", "float32-little", "float64-big", "float64-little"), metavar="TYPE"),
    Flag("--simulate", "a simulated bench in this room, with no devices", choices=names.ROOMS),
    Flag("--simulate-board",
        f"how its board differs from the plain one: {', '.join(names.BOARD_QUIRKS)}",
        nargs="+", choices=names.BOARD_QUIRKS, metavar="WORD"),
    Flag("--simulate-meter",
        f"how its meter differs from the plain one: {', '.join(names.METER_QUIRKS)}",
        nargs="+", choices=names.METER_QUIRKS, metavar="WORD"),
    Flag("--settle-ms", "the wait after a setting (default: 50)", type=float, metavar="MS"),
    Flag("--timeout-s", "for a reply (default: 2)", type=float, default=2.0, metavar="S"),
]

COMMANDS = {
    "design": Command(
        """Design pilot patterns, compare them with the baselines, and save them.

examples:
  irs-torch design                                 the paper's case: 32 elements, 8 pilots
  irs-torch design --elements 16x16 --pilots 32 --bits 1 --user-azimuth -30 30
  irs-torch design --preset opensourceris --receiver power --pilots 24 --paths 1 \\
      --bs-azimuth -20 --bs-distance 1.5 --user-azimuth -45 45 --user-distance 1 3
  irs-torch design --site street --elements 16x16 --pilots 16 --snr-db 0
  irs-torch design --site street --elements 8x8 --pilots 8 --antennas 8 --users 4""",
        "out elements pilots paths snr_db method angles user_azimuth bits receiver site",
        {"": _FOLDER},
        FOR_DESIGNS,
    ),
    "compare": Command(
        """Draw patterns times estimators along one setting, beside the CRB.

Give several values to one flag, which is then the axis; none stands for its default.

examples:
  irs-torch compare pgm adam random --snr-db 0 10 20 30
  irs-torch compare lbfgs random --estimators ml mine:omp --pilots 6 8 12 16
  irs-torch compare lbfgs --bits 1 2 3 none --score outage""",
        "estimators score out snr_db pilots paths elements bits trials",
        {"": [
            Flag("patterns", "a file in any format; or one of these, designed at each point: "
                + ", ".join((*names.SOLVERS, *names.BASELINES)), nargs="+", metavar="PATTERN"),
            Flag("--estimators --estimator", f"{', '.join(names.ESTIMATORS)}, or your own as "
                "MODULE:FUNCTION (default: posterior, or learned with a site or channels)",
                nargs="+", metavar="NAME"),
            Flag("--score", "which one to print and draw (default: mean_nmse_db)"),
            *_FOLDER,
            *_JOBS,
        ]},
        FOR_DESIGNS,
        but=("method", "estimator"),
        takes_lists=True,
        usage=("PATTERN [PATTERN ...]",),
        epilog="The surface, the prior and the receiver default to those of a saved pattern.",
    ),
    "evaluate": Command(
        """Score your own patterns beside the baselines, on the same channels and noise.

examples:
  irs-torch evaluate run/pgm.pt run/lbfgs.pt
  irs-torch evaluate phases.csv --values degrees --elements 8x8 --snr-db 0""",
        "out paths snr_db trials estimator elements values",
        {"": [
            Flag("files", "patterns of one size, in any format", nargs="+", metavar="FILE"),
            *_FOLDER,
        ]},
        (*FOR_SCORES, PatternFile),
        usage=("FILE [FILE ...]",),
        epilog=_INHERITED,
    ),
    "estimate": Command(
        """Estimate channels from a file of readings, and find the setting that steers.

examples:
  irs-torch estimate log.csv --preset opensourceris
  irs-torch estimate run/lbfgs.pt received.mat
  irs-torch estimate board/lbfgs.pt dbm.csv --units db --setting best.txt
  irs-torch estimate run/lbfgs.pt ofdm.npy --shared antennas subcarriers
  irs-torch estimate run/lbfgs.pt users.npy --shared antennas --power-db 5
  irs-torch estimate run/lbfgs.pt cell.npy --shared users antennas --antennas 8x8
  irs-torch estimate run/lbfgs.pt user.npy --hop cell_estimate.npz""",
        "out setting preset receiver units paths shared calibration columns",
        {"": [
            Flag("pattern", "the pattern that the surface played, in any format; or alone, a log "
                "with a setting and its reading on each row"),
            Flag("measurements", "one reading a pilot, in any format", type=Path, default=None),
            _out("FILE", "MEASUREMENTS_estimate.npz; or a .mat or .csv"),
            _FORCE,
            Flag("--log-goal", "for a log: what its setting is for, as in steer (default: the "
                "log's own, or gain)", choices=names.STEERING_GOALS),
            Flag("--frequencies-ghz", "of shared subcarriers: the first and the last, or all "
                "(default: the file's own)", nargs="+", type=float, metavar="GHZ"),
            Flag("--setting", "also export each measurement's best setting, or the one for all: as "
                "state indices or phases to a .csv, or as the board's command lines to a .txt",
                type=Path, metavar="FILE"),
            Flag("--format", "of --setting, if not by its ending",
                choices=names.FORMATS, metavar="FORMAT"),
        ], "measurement files": [
            Flag("--columns", "the log's or the measurements' columns in order, if no header "
                "tells: setting, reading, skip, or titles such as pilot, time, power_dbm, re and "
                "im", nargs="+", metavar="NAME"),
            *_MEASUREMENTS,
        ], "one setting and precoder for all measurements": [
            Flag("--power-db", "the data's total power over the noise, in the channel's units",
                type=float, metavar="DB"),
            Flag("--goal", "(default: the pattern's, or sum_rate)", choices=names.RATE_GOALS),
            *_PRIORITIES,
        ]},
        (*FOR_ESTIMATES, PatternFile),
        usage=("LOG", "PATTERN MEASUREMENTS"),
        epilog=f"{_INHERITED}\nWithout --paths and --snr-db, the estimator assumes neither.",
    ),
    "steer": Command(
        """Drive a board and a meter, and leave the best setting on the board.

examples:
  irs-torch steer --simulate office
  irs-torch steer --board opensourceris:/dev/ttyUSB0 --out run \\
      --meter visa:TCPIP::analyser::5025::SOCKET --query "INIT;*WAI;:CALC:MARK:Y?"
  irs-torch steer --board command:./set.py --meter command:./read.py --elements 8x8 --bits 2
  irs-torch steer --simulate blocked --simulate-meter trace
  irs-torch steer --simulate office --simulate-meter users --avoid 1""",
        "out board meter query simulate readings steer_goal follow elements bits response",
        {"": _RUN_FOLDER, "the bench": _BENCH, "the loop": [
            Flag("--readings", "the most to take (default: 3 an element, and 64)",
                type=int, metavar="COUNT"),
            Flag("--loss-db", "stop at this expected loss; 0 takes all readings (default: 0.5)",
                type=float, metavar="DB"),
            Flag("--goal", "the highest power (the default), the lowest, or the highest for the "
                "weakest user", dest="steer_goal", choices=names.STEERING_GOALS, default="gain"),
            *_PRIORITIES,
            Flag("--follow", "keep the link up while it moves, until Ctrl-C", action="store_true"),
            Flag("--method", "greedy flips one element at a time, for comparison",
                dest="steer_method", choices=("posterior", "greedy"), default="posterior"),
            Flag("--pattern", "an opening of your own, in any format", metavar="FILE"),
        ]},
        (SurfaceSettings, Ends, Sharing, PatternFile, *FOR_BENCHES),
        epilog=_IN_DB,
    ),
    "characterize": Command(
        """Learn a board's states, wiring and dead elements, from one still user.

examples:
  irs-torch characterize --simulate clear --simulate-board varactor serpentine --out board
  irs-torch characterize --board command:./set.py --meter command:./read.py --elements 8x8 --bits 4
  irs-torch characterize board/log.csv""",
        "out board meter query simulate simulate_board readings elements bits",
        {"": [
            Flag("log", "readings that were taken before", nargs="?", type=Path, metavar="LOG"),
            *_RUN_FOLDER,
            Flag("--readings", "to take (default: 400)", type=int, metavar="COUNT"),
            Flag("--columns", "a log's, as for estimate", nargs="+", metavar="NAME"),
        ], "the bench": _BENCH},
        (Datasheet, Ends, *FOR_BENCHES),
        usage=("", "LOG"),
        epilog=_IN_DB,
    ),
    "calibrate": Command(
        """Learn each element's own gain and phase from captures of users at many positions.

example:
  irs-torch calibrate run/lbfgs.pt captures.csv --out factors.npz""",
        "out receiver units paths",
        {"": [
            Flag("pattern", "the pattern that the surface played, in any format"),
            Flag("measurements", "one reading a pilot, in any format", type=Path),
            _out("FILE", "MEASUREMENTS_calibration.npz; or a .npy, .mat or .csv"),
            _FORCE,
        ], "measurement files": _MEASUREMENTS},
        (*FOR_CALIBRATION, PatternFile),
        usage=("PATTERN MEASUREMENTS",),
        epilog=_INHERITED,
    ),
    "codebook": Command(
        """Write a board's commands for beams in given directions, and draw the beams.

example:
  irs-torch codebook --azimuths -30 0 30 --preset opensourceris --bs-distance 0.5""",
        "azimuths elevations out preset elements bits response bs_azimuth bs_distance",
        {"": [
            Flag("--azimuths", "one beam for each",
                required=True, nargs="+", type=float, metavar="DEG"),
            Flag("--elevations", "at each of these (default: 0)",
                default=[0.0], nargs="+", type=float, metavar="DEG"),
            *_FOLDER,
        ]},
        (SurfaceSettings, FeedSettings),
    ),
    "export": Command(
        """Write a pattern for MATLAB, NumPy, a spreadsheet or a board.

examples:
  irs-torch export run/lbfgs.pt pattern.mat
  irs-torch export board/lbfgs.pt lines.txt --format opensourceris""",
        "format force elements bits states response",
        {"": [
            Flag("source", "a pattern in any format", metavar="IN"),
            Flag("target", type=Path, metavar="OUT"),
            Flag("--format", "(default: by the ending of OUT)", choices=names.FORMATS),
            _FORCE,
        ]},
        (Datasheet, Characterized, PatternFile),
        but=("spacing", "pitch_mm", "preset", "beta"),
        usage=("IN OUT",),
        epilog="""\
--elements, --bits, --states and --groups describe an input that does not say them.
--frequency-ghz picks among states that were measured over frequency.
With --response, state indices are written in the order of that board's commands.""",
    ),
    "sweep": Command(
        """Design and score every combination of the settings in a YAML or TOML file.

example:
  irs-torch sweep sizes.yaml --devices 4""",
        "out devices slurm",
        {"": [
            Flag("config", "the design command's settings; any may be a list", type=Path),
            _out("DIR", "the config's out, or checkpoints/sweep_CONFIG"),
            *_JOBS,
        ]},
        usage=("CONFIG",),
    ),
    "reproduce": Command(
        """Write the paper's Table I and every numerical figure, and test its claims.""",
        "out force",
        {"": [_out("DIR", "checkpoints/reproduction"), _FORCE]},
    ),
}
# fmt: on
