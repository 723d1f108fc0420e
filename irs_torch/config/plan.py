"""A sweep's YAML or TOML file, and the jobs that it lists."""

import itertools
import math
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from irs_torch.config.case import default_methods
from irs_torch.config.checks import as_list
from irs_torch.config.settings import OPTIONS, Settings
from irs_torch.io.sites import EXAMPLE_SITES
from irs_torch.io.text import read_text
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.hardware import NAMED
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most, located, nearest

_CHARACTERS = 2**20
_FILES = {"init", "groups", *(name for name, x in OPTIONS.items() if x.metavar == "FILE")}
_KEYS = ["out", *(name for name, x in OPTIONS.items() if x.parse)]


def _pairs(path: Path, text: str) -> list[tuple[Any, Any]]:
    """YAML's scalars stay text, since YAML 1.1 would read 1e-10 as a word and 010 as eight."""
    try:
        if path.suffix.lower() == ".toml":
            return list(tomllib.loads(text).items())
        loader = yaml.BaseLoader(text.expandtabs(2))
        node = loader.get_single_node()
        return loader.construct_pairs(node, deep=True) if isinstance(node, yaml.MappingNode) else []
    except (tomllib.TOMLDecodeError, yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} cannot be read: {' '.join(str(error).split())[:200]}") from None


def _config(path: Path) -> dict[str, Any]:
    """The file's settings, with keys in lower case and underscores for dashes."""
    text, config = read_text(path), {}
    at_most(len(text), _CHARACTERS, f"characters in {path}", "shorten it")
    for key, value in _pairs(path, text):
        name = str(key).strip().lstrip("-").lower().replace("-", "_")
        if name not in _KEYS:
            raise InputError(
                f"{path}: unknown key {name!r}; the nearest is {nearest(name, _KEYS)!r}"
            )
        if name in config:
            raise InputError(f"{path} has the key {name!r} twice; keep one")
        config[name] = value
    if not config:
        raise InputError(f"{path} must list settings, such as pilots: [4, 8]")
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


def _names_a_file(name: str, word: str, folder: Path) -> bool:
    is_no_file = {
        "init": word in BASELINES,
        "channels": word == "rician",
        "groups": NAMED.fullmatch(word),
        "site": word in EXAMPLE_SITES and not (folder / word).exists(),
    }
    return name in _FILES and not is_no_file.get(name)


def _scalar(name: str, value: Any, folder: Path) -> Any:
    """Text is read as the setting's flag would read it. Its own check words any refusal."""
    if isinstance(value, dict | list):
        raise InputError(f"{name} is nested too deeply; give a value or a list of values")
    if not isinstance(value, str):
        return value
    word, parse = value.strip(), OPTIONS[name].parse
    if word.lower() in ("~", "null", "none"):
        return "none" if (name, word.lower()) == ("direct", "none") else None
    if parse in (int, float):
        with suppress(ValueError):
            return parse(word)
    return str(folder / word) if _names_a_file(name, word, folder) else word


def _choices(name: str, value: Any, folder: Path) -> list[Any]:
    option, choices = OPTIONS[name], as_list(value)
    if not choices:
        raise InputError(f"{name} is an empty list; give a value or drop the key")
    is_flat = isinstance(value, list) and not any(isinstance(x, list) for x in value)
    if is_flat and isinstance(option.words, int):
        choices = [value]
    elif is_flat and option.words == "+" and option.parse is float and len(value) == 2:
        raise InputError(f"{name} reads two ways; write [[a, b]] for a pair, [[a], [b]] to sweep")
    values: list[Any] = []
    for raw in choices:
        if option.words and isinstance(raw, list):
            parsed = [_scalar(name, x, folder) for x in raw]
        else:
            parsed = _scalar(name, raw, folder)
        found = None if parsed is None else option.check(name, parsed)
        values += found if name == "method" and found else [found]
    return list({repr(x): x for x in values}.values())


def read_plan(path: Path) -> Plan:
    """Check every key and value. Files are named relative to the config."""
    config = _config(path)
    out = config.pop("out", None)
    with located(path):
        if out is not None and not isinstance(out, str):
            raise InputError("out must be one folder name")
        axes = {name: _choices(name, value, path.parent) for name, value in config.items()}
        at_most(math.prod(map(len, axes.values())), limits.SWEEP_JOBS, "jobs", "shorten the lists")
    jobs = []
    for combination in itertools.product(*axes.values()):
        job = dict(zip(axes, combination, strict=True))
        methods = [job["method"]] if job.get("method") else default_methods(Settings(**job))
        jobs += [job | {"method": method} for method in methods]
    varying = [name for name in jobs[0] if any(job[name] != jobs[0][name] for job in jobs)]
    return Plan(jobs, varying, path.parent / out if out else None)
