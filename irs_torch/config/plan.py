"""A sweep's YAML or TOML file, and the jobs that it lists."""

import itertools
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from irs_torch.config.case import default_methods
from irs_torch.config.settings import OPTIONS, Option, Settings
from irs_torch.io.files import AnyPath
from irs_torch.io.sites import EXAMPLE_SITES
from irs_torch.io.text import read_text
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.hardware import NAMED
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, located, nearest

_CHARACTERS = 2**20
_FILES = {"init", "groups", *(name for name, x in OPTIONS.items() if x.metavar == "FILE")}
_KEYS = ["out", *(name for name, x in OPTIONS.items() if x.parse)]


class _Loader(yaml.BaseLoader):
    """Leaves every scalar as text: YAML 1.1 would read 1e-10 as a word and 010 as eight."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for key, _ in node.value:
            if keys.count(key.value) > 1:
                raise yaml.YAMLError(f"the key {key.value!r} appears twice")
        return super().construct_mapping(node, deep)


def read_config(path: AnyPath) -> dict[str, Any]:
    """The file's mapping, with keys in lower case and underscores for dashes."""
    path, text = Path(path), read_text(path)
    if len(text) > _CHARACTERS:
        raise InputError(f"{path} is past the limit of {_CHARACTERS} characters; shorten it")
    try:
        if path.suffix.lower() == ".toml":
            found = tomllib.loads(text)
        else:
            found = yaml.load(text.expandtabs(2), _Loader)
    except (tomllib.TOMLDecodeError, yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} cannot be read: {' '.join(str(error).split())[:200]}") from None
    if not isinstance(found, Mapping) or not found:
        raise InputError(f"{path} must list settings, such as pilots: [4, 8]")
    config = {key.strip().lstrip("-").lower().replace("-", "_"): x for key, x in found.items()}
    if len(config) < len(found):
        raise InputError(f"{path} spells one key in two ways; keep one")
    return config


@dataclass(frozen=True)
class Plan:
    """Each job's settings, the names of those that vary, and the config's own output folder."""

    jobs: list[dict[str, Any]]
    varying: list[str]
    out: Path | None

    def label(self, job: dict[str, Any]) -> str:
        """The job's varying settings, fit for a file name."""
        values = (Path(x).stem if isinstance(x, str) else x for x in map(job.get, self.varying))
        words = (f"{k}={x}" for k, x in zip(self.varying, values, strict=True))
        return re.sub(r"[^\w.,=-]", "", "_".join(words), flags=re.ASCII)[:150] or "job"


def _parsed(name: str, option: Option, value: Any, depth: int = 0) -> Any:
    if isinstance(value, dict) or (isinstance(value, list) and (depth or not option.words)):
        raise InputError(f"{name} is nested too deeply; give a value or a list of values")
    if isinstance(value, list):
        return [_parsed(name, option, x, 1) for x in value]
    if not isinstance(value, str):
        return value
    if name == "direct" and value.strip().lower() == "none":
        return "none"
    if value.strip().lower() in ("~", "null", "none"):
        return None
    if option.parse is None or option.parse is bool:
        return value.strip()
    try:
        return option.parse(value.strip())
    except ValueError:
        # The option's own check words the refusal.
        return value


def _choices(name: str, value: Any, folder: Path) -> list[Any]:
    option = OPTIONS[name]
    choices = value if isinstance(value, list) else [value]
    if not choices:
        raise InputError(f"{name} is an empty list; give a value or drop the key")
    flat = isinstance(value, list) and not any(isinstance(x, list) for x in value)
    if flat and isinstance(option.words, int):
        choices = [value]
    elif flat and option.words == "+" and option.parse is float and len(value) == 2:
        raise InputError(f"{name} reads two ways; write [[a, b]] for a pair, [[a], [b]] to sweep")
    values: list[Any] = []
    for raw in choices:
        parsed = _parsed(name, option, raw)
        is_example = (
            name == "site" and parsed in list(EXAMPLE_SITES) and not (folder / parsed).exists()
        )
        is_word = parsed in [*BASELINES, "rician"] or (
            name == "groups" and NAMED.fullmatch(str(parsed))
        )
        is_file = name in _FILES and not is_word and not is_example
        if is_file and parsed is not None:
            if not isinstance(parsed, str):
                raise InputError(f"{name} must be a file name, not {parsed!r}")
            parsed = str(folder / parsed)
        found = None if parsed is None else option.check(name, parsed)
        values += found if name == "method" and found else [found]
    return list({repr(x): x for x in values}.values())


def read_plan(path: Path) -> Plan:
    """Check every key and value. Files are named relative to the config."""
    config = read_config(path)
    with located(path):
        for name in config.keys() - _KEYS:
            raise InputError(f"unknown key {name!r}; the nearest is {nearest(name, _KEYS)!r}")
        out = config.pop("out", None)
        if out is not None and not isinstance(out, str):
            raise InputError("out must be one folder name")
        axes = {name: _choices(name, value, path.parent) for name, value in config.items()}
        if math.prod(map(len, axes.values())) > limits.SWEEP_JOBS:
            raise InputError(f"the lists make more than {limits.SWEEP_JOBS} jobs; shorten them")
    jobs = []
    for combination in itertools.product(*axes.values()):
        job = dict(zip(axes, combination, strict=True))
        methods = [job["method"]] if job.get("method") else default_methods(Settings(**job))
        jobs += [job | {"method": method} for method in methods]
    varying = [name for name in jobs[0] if any(job[name] != jobs[0][name] for job in jobs)]
    return Plan(jobs, varying, path.parent / out if out else None)
