"""A sweep's YAML or TOML file: the design command's settings, each a value or a list of them."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from irs_torch.io.files import AnyPath
from irs_torch.io.text import read_text
from irs_torch.utils.errors import InputError

_CHARACTERS = 2**20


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
