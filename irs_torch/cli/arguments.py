"""Every command's flags and help. Nothing here imports torch, so help and refusals come at once."""

import argparse
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NoReturn

from irs_torch import __version__
from irs_torch.cli.imports import is_reference
from irs_torch.config.keywords import settings_from
from irs_torch.config.settings import (
    FOR_BENCHES,
    FOR_CALIBRATION,
    FOR_DESIGNS,
    FOR_ESTIMATES,
    FOR_SCORES,
    OPTIONS,
    Characterized,
    Datasheet,
    Ends,
    FeedSettings,
    PatternFile,
    Settings,
    Sharing,
    SurfaceSettings,
    options,
)
from irs_torch.utils import names
from irs_torch.utils.errors import InputError

_NAMED = "under checkpoints/, named after the settings"
_INHERITED = "The surface, the prior and the receiver default to those saved with the pattern."
# The flags that --help shows.
_FIRST = {
    "design": "out elements pilots paths snr_db method angles user_azimuth bits receiver site",
    "compare": "estimators score out snr_db pilots paths elements bits trials",
    "evaluate": "out paths snr_db trials estimator elements values",
    "estimate": "out setting preset receiver units paths shared calibration columns",
    "steer": "out board meter query simulate readings steer_goal follow elements bits response",
    "characterize": "out board meter query simulate simulate_board readings elements bits",
    "codebook": "azimuths elevations out preset elements bits response bs_azimuth bs_distance",
    "calibrate": "out receiver units paths",
    "export": "format force elements bits states response",
    "sweep": "out devices slurm",
    "reproduce": "out force",
}
# Each command's purpose and examples, which open its help.
_ABOUT = {
    "design": """Design pilot patterns, compare them with the baselines, and save them.

examples:
  irs-torch design                                 the paper's case: 32 elements, 8 pilots
  irs-torch design --elements 16x16 --pilots 32 --bits 1 --user-azimuth -30 30
  irs-torch design --preset opensourceris --receiver power --pilots 24 --paths 1 \\
      --bs-azimuth -20 --bs-distance 1.5 --user-azimuth -45 45 --user-distance 1 3
  irs-torch design --site street --elements 16x16 --pilots 16 --snr-db 0
  irs-torch design --site street --elements 8x8 --pilots 8 --antennas 8 --users 4""",
    "evaluate": """Score your own patterns beside the baselines, on the same channels and noise.

examples:
  irs-torch evaluate run/pgm.pt run/lbfgs.pt
  irs-torch evaluate phases.csv --values degrees --elements 8x8 --snr-db 0""",
    "compare": """Draw patterns times estimators along one setting, beside the CRB.

Give several values to one flag, which is then the axis; none stands for its default.

examples:
  irs-torch compare pgm adam random --snr-db 0 10 20 30
  irs-torch compare lbfgs random --estimators ml mine:omp --pilots 6 8 12 16
  irs-torch compare lbfgs --bits 1 2 3 none --score outage""",
    "estimate": """Estimate channels from a file of readings, and find the setting that steers.

examples:
  irs-torch estimate log.csv --preset opensourceris
  irs-torch estimate run/lbfgs.pt received.mat
  irs-torch estimate board/lbfgs.pt dbm.csv --units db --setting best.txt
  irs-torch estimate run/lbfgs.pt ofdm.npy --shared antennas subcarriers
  irs-torch estimate run/lbfgs.pt users.npy --shared antennas --power-db 5
  irs-torch estimate run/lbfgs.pt cell.npy --shared users antennas --antennas 8x8
  irs-torch estimate run/lbfgs.pt user.npy --hop cell_estimate.npz""",
    "steer": """Drive a board and a meter, and leave the best setting on the board.

examples:
  irs-torch steer --simulate office
  irs-torch steer --board opensourceris:/dev/ttyUSB0 --out run \\
      --meter visa:TCPIP::analyser::5025::SOCKET --query "INIT;*WAI;:CALC:MARK:Y?"
  irs-torch steer --board command:./set.py --meter command:./read.py --elements 8x8 --bits 2
  irs-torch steer --simulate blocked --simulate-meter trace
  irs-torch steer --simulate office --simulate-meter users --avoid 1""",
    "characterize": """Learn a board's states, wiring and dead elements, from one still user.

examples:
  irs-torch characterize --simulate clear --simulate-board varactor serpentine --out board
  irs-torch characterize --board command:./set.py --meter command:./read.py --elements 8x8 --bits 4
  irs-torch characterize board/log.csv""",
    "codebook": """Write a board's commands for beams in given directions, and draw the beams.

example:
  irs-torch codebook --azimuths -30 0 30 --preset opensourceris --bs-distance 0.5""",
    "calibrate": """Learn each element's own gain and phase from captures of users at many places.

example:
  irs-torch calibrate run/lbfgs.pt captures.csv --out factors.npz""",
    "export": """Write a pattern for MATLAB, NumPy, a spreadsheet or a board.

examples:
  irs-torch export run/lbfgs.pt pattern.mat
  irs-torch export board/lbfgs.pt lines.txt --format opensourceris""",
    "sweep": """Design and score every combination of the settings in a YAML or TOML file.

example:
  irs-torch sweep sizes.yaml --devices 4""",
    "reproduce": "Write the paper's Table I and every numerical figure, and test its claims.",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # argparse takes -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help-all")


class _ShortHelp(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        for action in parser._actions:
            if action.option_strings and action.dest not in (*self.const, "help_all"):
                action.help = argparse.SUPPRESS
        parser.print_help()
        parser.exit()


def _or_none(name: str, parse: type) -> Callable[[str], Any]:
    def parsed(word: str) -> Any:
        return None if word.lower() == "none" and name != "direct" else parse(word)

    # argparse words its refusal with this.
    parsed.__name__ = parse.__name__
    return parsed


def _add_settings(
    parser: argparse.ArgumentParser,
    *groups: type,
    but: Collection[str] = (),
    lists: bool = False,
) -> None:
    """With ``lists``, each flag that takes one value takes several."""
    for group in reversed(Settings.__bases__):
        add = parser.add_argument_group(str(group.__doc__).lower().rstrip(".")).add_argument
        for name, (parse, _, text, count, metavar) in options(group).items():
            if not parse or name in but or name not in options(*groups):
                continue
            form: dict[str, Any] = {"type": parse, "nargs": count, "metavar": metavar}
            if parse is bool:
                form = {"action": "store_true", "default": None}
            elif lists and count is None:
                form |= {"type": _or_none(name, parse), "nargs": "+"}
            add("--" + name.replace("_", "-"), help=text, **form)


def _add_out(parser: argparse.ArgumentParser, kind: str, default: str, force: bool = True) -> None:
    parser.add_argument("--out", type=Path, metavar=kind, help=f"(default: {default})")
    if force:
        parser.add_argument("--force", action="store_true", help="replace a different result")


def _add_captures(parser: argparse.ArgumentParser, default: str, log: bool = False) -> None:
    parser.usage = "%(prog)s LOG [flags]\n       " * log + "%(prog)s PATTERN MEASUREMENTS [flags]"
    parser.add_argument(
        "pattern",
        help="the pattern that the surface played, in any format"
        + "; or alone, a log with a setting and its reading on each row" * log,
    )
    second = parser.add_argument(
        "measurements", type=Path, help="one reading a pilot, in any format"
    )
    # With nargs="?", argparse would refuse a flag between the two files.
    second.required = not log
    _add_out(parser, "FILE", default)
    group = parser.add_argument_group("measurement files")
    if log:
        group.add_argument(
            "--columns",
            nargs="+",
            metavar="NAME",
            help="the log's or the measurements' columns in order, if no header tells: setting, "
            "reading, skip, or titles such as pilot, time, power_dbm, re and im",
        )
    group.add_argument(
        "--pilots-in",
        choices=names.PILOT_AXES,
        help="for a square table, or a recording of several",
    )
    group.add_argument("--measurement-variable", metavar="NAME", help="which array holds them")
    group.add_argument(
        "--axes",
        nargs="+",
        choices=names.FILE_AXES,
        metavar="AXIS",
        help=f"for measurements with several axes, each one in order: {', '.join(names.FILE_AXES)}",
    )


def _add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--devices", type=int, default=1, help="processes at once")
    parser.add_argument(
        "--slurm",
        nargs="*",
        metavar="OPTION=VALUE",
        help="submit a job array with these sbatch options, and wait for it",
    )


def _add_priorities(add: Callable[..., Any]) -> None:
    add("--weights", nargs="+", type=float, metavar="W", help="one for each user")
    add("--avoid", nargs="+", type=int, metavar="I", help="users to keep the signal from, from 0")


def _design(parser: argparse.ArgumentParser) -> None:
    _add_out(parser, "DIR", _NAMED)
    _add_settings(parser, *FOR_DESIGNS)


def _evaluate(parser: argparse.ArgumentParser) -> None:
    parser.usage, parser.epilog = "%(prog)s FILE [FILE ...] [flags]", _INHERITED
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="patterns of one size, in any format"
    )
    _add_out(parser, "DIR", _NAMED)
    _add_settings(parser, *FOR_SCORES, PatternFile)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PATTERN [PATTERN ...] [flags]"
    parser.epilog = "The surface, the prior and the receiver default to those of a saved pattern."
    parser.add_argument(
        "patterns",
        nargs="+",
        metavar="PATTERN",
        help="a file in any format; or one of these, designed at each point: "
        + ", ".join((*names.SOLVERS, *names.BASELINES)),
    )
    parser.add_argument(
        "--estimators",
        "--estimator",
        nargs="+",
        metavar="NAME",
        help=f"{', '.join(names.ESTIMATORS)}, or your own as MODULE:FUNCTION "
        "(default: posterior, or learned with a site or channels)",
    )
    parser.add_argument("--score", help="which one to print and draw (default: mean_nmse_db)")
    _add_out(parser, "DIR", _NAMED)
    _add_jobs(parser)
    _add_settings(parser, *FOR_DESIGNS, but=("method", "estimator"), lists=True)


def _estimate(parser: argparse.ArgumentParser) -> None:
    _add_settings(parser, *FOR_ESTIMATES, PatternFile)
    _add_captures(parser, "MEASUREMENTS_estimate.npz; or a .mat or .csv", log=True)
    add = parser.add_argument_group("one setting and precoder for all measurements").add_argument
    add(
        "--power-db",
        type=float,
        metavar="DB",
        help="the data's total power over the noise, in the channel's units",
    )
    add("--goal", choices=names.RATE_GOALS, help="(default: the pattern's, or sum_rate)")
    _add_priorities(add)
    parser.add_argument(
        "--log-goal",
        choices=names.STEERING_GOALS,
        help="for a log: what its setting is for, as in steer (default: the log's own, or gain)",
    )
    parser.add_argument(
        "--frequencies-ghz",
        nargs="+",
        type=float,
        metavar="GHZ",
        help="of shared subcarriers: the first and the last, or all (default: the file's own)",
    )
    parser.add_argument(
        "--setting",
        type=Path,
        metavar="FILE",
        help="also export each measurement's best setting, or the one for all: as state indices "
        "or phases to a .csv, or as the board's command lines to a .txt",
    )
    parser.add_argument(
        "--format",
        choices=names.FORMATS,
        metavar="FORMAT",
        help="of --setting, if not by its ending",
    )
    parser.epilog = f"{_INHERITED}\nWithout --paths and --snr-db, the estimator assumes neither."


def _add_bench(parser: argparse.ArgumentParser) -> None:
    _add_out(parser, "DIR", "a new one under checkpoints/; a run resumes from the log in DIR")
    add = parser.add_argument_group("the bench").add_argument
    add(
        "--board",
        action="append",
        metavar="KIND:ADDRESS",
        help="opensourceris:PORT, or command:PROGRAM, which gets the state indices on its input; "
        "repeat it to tile boards, row by row",
    )
    add(
        "--meter",
        action="append",
        metavar="KIND:ADDRESS",
        help="visa:RESOURCE, or command:PROGRAM, which prints a number; "
        "to steer for several users, repeat it",
    )
    add(
        "--query",
        action="append",
        metavar="TEXT",
        help="what a visa meter is sent for each reading; once, or once for each meter",
    )
    add(
        "--reply",
        nargs="+",
        type=str.lower,
        choices=("db", "power", "amplitude", "deg", "rad", "re", "im", "skip"),
        metavar="WORD",
        help="what each number of the meter's reply or point is, if it has several and no units: "
        "db, power, amplitude, deg, rad, re, im or skip",
    )
    add(
        "--datatype",
        choices=("float32-big", "float32-little", "float64-big", "float64-little"),
        metavar="TYPE",
        help="of a trace's binary block: float32 or float64, then -big or -little",
    )
    add("--simulate", choices=names.ROOMS, help="a simulated bench in this room, with no devices")
    for kind, words in (("board", names.BOARD_QUIRKS), ("meter", names.METER_QUIRKS)):
        add(
            f"--simulate-{kind}",
            nargs="+",
            choices=words,
            metavar="WORD",
            help=f"how its {kind} differs from the plain one: {', '.join(words)}",
        )
    add("--settle-ms", type=float, metavar="MS", help="the wait after a setting (default: 50)")
    add("--timeout-s", type=float, default=2.0, metavar="S", help="for a reply (default: 2)")
    parser.epilog = "Readings are powers in dB, unless --units or --receiver says otherwise."


def _steer(parser: argparse.ArgumentParser) -> None:
    _add_bench(parser)
    add = parser.add_argument_group("the loop").add_argument
    add(
        "--readings",
        type=int,
        metavar="COUNT",
        help="the most to take (default: 3 an element, and 64)",
    )
    add(
        "--loss-db",
        type=float,
        metavar="DB",
        help="stop at this expected loss; 0 takes all readings (default: 0.5)",
    )
    add(
        "--goal",
        dest="steer_goal",
        choices=names.STEERING_GOALS,
        default="gain",
        help="the highest power (the default), the lowest, or the highest for the weakest user",
    )
    _add_priorities(add)
    add("--follow", action="store_true", help="keep the link up while it moves, until Ctrl-C")
    add(
        "--method",
        dest="steer_method",
        choices=("posterior", "greedy"),
        default="posterior",
        help="greedy flips one element at a time, for comparison",
    )
    add("--pattern", metavar="FILE", help="an opening of your own, in any format")
    _add_settings(parser, SurfaceSettings, Ends, Sharing, PatternFile, *FOR_BENCHES)


def _characterize(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [flags]\n       %(prog)s LOG [flags]"
    parser.add_argument(
        "log", nargs="?", type=Path, metavar="LOG", help="readings that were taken before"
    )
    _add_bench(parser)
    parser.add_argument("--readings", type=int, metavar="COUNT", help="to take (default: 400)")
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="a log's, as for estimate")
    _add_settings(parser, Datasheet, Ends, *FOR_BENCHES)


def _codebook(parser: argparse.ArgumentParser) -> None:
    degrees: dict[str, Any] = {"nargs": "+", "type": float, "metavar": "DEG"}
    parser.add_argument("--azimuths", required=True, help="one beam for each", **degrees)
    parser.add_argument(
        "--elevations", default=[0.0], help="at each of these (default: 0)", **degrees
    )
    _add_out(parser, "DIR", _NAMED)
    _add_settings(parser, SurfaceSettings, FeedSettings)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    _add_settings(parser, *FOR_CALIBRATION, PatternFile)
    _add_captures(parser, "MEASUREMENTS_calibration.npz; or a .npy, .mat or .csv")
    parser.epilog = _INHERITED


def _export(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s IN OUT [flags]"
    parser.add_argument("source", metavar="IN", help="a pattern in any format")
    parser.add_argument("target", metavar="OUT", type=Path)
    parser.add_argument("--format", choices=names.FORMATS, help="(default: by the ending of OUT)")
    parser.add_argument("--force", action="store_true", help="replace a different result")
    unused = ("spacing", "pitch_mm", "preset", "beta")
    _add_settings(parser, Datasheet, Characterized, PatternFile, but=unused)
    parser.epilog = (
        "--elements, --bits, --states and --groups describe an input that does not say them.\n"
        "--frequency-ghz picks among states that were measured over frequency.\n"
        "With --response, state indices are written in the order of that board's commands."
    )


def _sweep(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CONFIG [flags]"
    parser.add_argument(
        "config", type=Path, help="the design command's settings; any may be a list"
    )
    _add_out(parser, "DIR", "the config's out, or checkpoints/sweep_CONFIG", force=False)
    _add_jobs(parser)


def _reproduce(parser: argparse.ArgumentParser) -> None:
    _add_out(parser, "DIR", "checkpoints/reproduction")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="irs-torch", description="Pilot patterns for reflecting surfaces.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    adders = (_design, _compare, _evaluate, _estimate, _steer, _characterize, _calibrate)
    for add in (*adders, _codebook, _export, _sweep, _reproduce):
        about = _ABOUT[name := add.__name__[1:]]
        command = commands.add_parser(
            name,
            prog=f"irs-torch {name}",
            usage="%(prog)s [flags]",
            help=about.partition("\n")[0],
            description=about,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            add_help=False,
        )
        short: dict[str, Any] = {
            "nargs": 0,
            "const": _FIRST[name].split(),
            "default": argparse.SUPPRESS,
        }
        command.add_argument("-h", "--help", action=_ShortHelp, help="the usual flags", **short)
        command.add_argument("--help-all", action="help", dest="help_all", help="show every flag")
        add(command)
    return top


def references(args: argparse.Namespace) -> dict[str, str]:
    """The flags that name code, as MODULE:FUNCTION."""
    words: dict[str, Any] = {name: getattr(args, name, None) for name in ("estimator", "channels")}
    words = {k: x[0] if isinstance(x, list) and len(x) == 1 else x for k, x in words.items()}
    return {k: x for k, x in words.items() if is_reference(x)}


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The settings among the flags, each checked on its own. A comparison's may be lists.

    One that names code is left out until that has been imported.
    """
    found = {k: x for k, x in vars(args).items() if k in OPTIONS and x is not None}
    found = {k: x for k, x in found.items() if k not in references(args)}
    found |= getattr(args, "code", {})
    lists = {k: x for k, x in found.items() if isinstance(x, list) and not OPTIONS[k].words}
    settings_from({k: x for k, x in found.items() if k not in lists})
    for name, values in lists.items():
        found[name] = [getattr(settings_from({name: x}), name) for x in values]
    return found | {k: x[0] for k, x in lists.items() if len(x) == 1}


def given(args: argparse.Namespace) -> Settings:
    return settings_from(keywords(args))
