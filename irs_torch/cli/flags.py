"""Flags from the table of options, and the settings that they give."""

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any

from irs_torch.model.tensors import digest
from irs_torch.settings.options import WORDS, check_options
from irs_torch.settings.resolve import Settings


def add_options(
    parser: argparse.ArgumentParser, wanted: Collection[str], inherits: bool = False
) -> None:
    """Add the options that ``wanted`` names, singly or by group."""
    groups: dict[str, Any] = {}
    for name, option in WORDS.items():
        if name in wanted or option.group in wanted:
            if option.group not in groups:
                groups[option.group] = parser.add_argument_group(option.group)
            from_file = inherits and option.group in ("surface", "prior")
            shown = option.default is not None and not from_file
            words: dict[str, Any] = {
                "type": option.parse,
                "nargs": option.count,
                "metavar": option.metavar,
            }
            groups[option.group].add_argument(
                "--" + name.replace("_", "-"),
                **({"action": "store_true", "default": None} if option.parse is bool else words),
                help=option.help + f" (default: {option.default})" * shown,
            )
    if inherits:
        parser.epilog = "The surface and the prior default to those saved with the pattern."


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace a different result")


def add_folder(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"(default: {default})")


def given(args: argparse.Namespace) -> dict[str, Any]:
    return check_options({name: value for name, value in vars(args).items() if name in WORDS})


def folder_name(settings: Settings, record: Any) -> str:
    """The main settings in words, and a digest of all of them."""
    world = settings.world
    prior = world.prior.label()
    return f"n{world.surface}_k{settings.pilots}_{prior}_snr{world.snr_db:g}_{digest(record)[:6]}"
