"""From a command line to checked settings. Nothing here imports torch, so refusals come at once."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from irs_torch import __version__
from irs_torch.cli.commands import COMMANDS, Command
from irs_torch.cli.imports import imported, is_reference
from irs_torch.config.keywords import settings_from
from irs_torch.config.settings import (
    OPTIONS,
    Settings,
    options,
)
from irs_torch.utils.errors import InputError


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
            if action.option_strings and action.dest not in [*self.const.split(), "help_all"]:
                action.help = argparse.SUPPRESS
        parser.print_help()
        parser.exit()


def _or_none(name: str, parse: type) -> Callable[[str], Any]:
    def parsed(word: str) -> Any:
        return None if word.lower() == "none" and name != "direct" else parse(word)

    # argparse words its refusal with this.
    parsed.__name__ = parse.__name__
    return parsed


def _add_settings(parser: argparse.ArgumentParser, command: Command) -> None:
    wanted = options(*command.settings).keys() - command.but
    for group in reversed(Settings.__bases__):
        section = parser.add_argument_group(str(group.__doc__).lower().rstrip("."))
        for name, (parse, _, text, count, metavar) in options(group).items():
            if not parse or name not in wanted:
                continue
            form: dict[str, Any] = {"type": parse, "nargs": count, "metavar": metavar}
            if parse is bool:
                form = {"action": "store_true", "default": None}
            elif command.takes_lists and count is None:
                form |= {"type": _or_none(name, parse), "nargs": "+"}
            section.add_argument("--" + name.replace("_", "-"), help=text, **form)


def _add_flags(parser: argparse.ArgumentParser, command: Command) -> None:
    short: dict[str, Any] = {"nargs": 0, "const": command.usual, "default": argparse.SUPPRESS}
    parser.add_argument("-h", "--help", action=_ShortHelp, help="the usual flags", **short)
    parser.add_argument("--help-all", action="help", dest="help_all", help="show every flag")
    for heading, flags in command.flags.items():
        section = parser.add_argument_group(heading) if heading else parser
        for flag in flags:
            action = section.add_argument(*flag.names, **flag.options)
            # An optional file has a default. With nargs="?", no flag could precede it.
            if "default" in flag.options:
                action.required = False
    _add_settings(parser, command)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="irs-torch", description="Pilot patterns for reflecting surfaces.")
    top.add_argument("--version", action="version", version=__version__)
    parsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        forms = (" ".join(["%(prog)s", *x.split(), "[flags]"]) for x in command.usage)
        own = parsers.add_parser(
            name,
            prog=f"irs-torch {name}",
            usage="\n       ".join(forms),
            help=command.about.partition("\n")[0],
            description=command.about,
            epilog=command.epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            add_help=False,
        )
        _add_flags(own, command)
    return top


def keywords(args: argparse.Namespace, imports: bool = True) -> dict[str, Any]:
    """The settings among the flags, each checked on its own. A comparison's may be lists.

    A flag that names code, as MODULE:FUNCTION, is left out unless this ``imports`` it.
    """
    found = {k: x for k, x in vars(args).items() if k in OPTIONS and x is not None}
    lists = {k: x for k, x in found.items() if isinstance(x, list) and not OPTIONS[k].words}
    found |= {name: values[0] for name, values in lists.items()}
    for name in ("estimator", "channels"):
        if is_reference(found.get(name)):
            found[name] = imported(found[name]) if imports else None
    settings_from(found)
    for name, values in lists.items():
        if len(values) > 1:
            found[name] = [getattr(settings_from({name: x}), name) for x in values]
    return found


def given(args: argparse.Namespace) -> Settings:
    return settings_from(keywords(args))
