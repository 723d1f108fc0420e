"""Check the settings against each other once, and resolve them into typed objects."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError
from irs_torch.io.imports import load
from irs_torch.io.sites import load_site
from irs_torch.io.states import load_states
from irs_torch.model.baselines import BASELINES
from irs_torch.model.phases import check_size
from irs_torch.model.presets import PRESETS, spacing_from_pitch
from irs_torch.model.sector import Sector, physical_sector, visible_range
from irs_torch.model.states import States
from irs_torch.model.surface import VERTICAL, Surface, parse_elements
from irs_torch.model.tensors import COMPLEX, as_pattern
from irs_torch.priors.interface import Prior
from irs_torch.priors.sector import SectorPrior
from irs_torch.priors.site import SitePrior
from irs_torch.priors.site_paths import Site
from irs_torch.receivers.coherent import COHERENT
from irs_torch.scenario.pattern import Pattern
from irs_torch.scenario.world import Scenario
from irs_torch.settings.options import OPTIONS, check_options
from irs_torch.solvers import SOLVERS
from irs_torch.solvers.run import Loss

NORMALISED = ("angles", "vertical_angles")
PHYSICAL = ("user_azimuth", "user_elevation", "bs_azimuth", "bs_elevation")
SPACING = ("spacing", "pitch_mm", "frequency_ghz", "preset")
# The settings that bring examples to learn from, and what those are.
EXAMPLES = {"site": "a site's users"}
# Recorded even when left open. A record names its folder, so later settings appear only if given.
_ALWAYS = {
    *NORMALISED,
    *PHYSICAL,
    *SPACING,
    *("beta", "bits", "states", "site", "facing", "method", "objective", "look_angles"),
    *("max_steps", "trials", "estimator", "effort", "layout", "values", "variable"),
}


@dataclass(frozen=True, eq=False)
class Settings:
    """``record`` holds every setting as a primitive, with a digest for each input file."""

    world: Scenario
    pilots: int
    methods: tuple[str, ...]
    objective: str | Loss | None
    look_angles: int | None
    zone_weight: float
    init: str | Tensor
    restarts: int
    step_size: float
    learning_rate: float
    tolerance: float
    max_steps: int | None
    trials: int | None
    estimator: str | None
    effort: int | None
    seed: int
    record: dict[str, Any]


def digest(*parts: Any) -> str:
    """A short fingerprint of tensors and primitives."""
    sha = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            sha.update(part.detach().cpu().resolve_conj().numpy().tobytes())
        else:
            sha.update(json.dumps(part, sort_keys=True).encode())
    return sha.hexdigest()[:16]


def _exclusive(given: Mapping[str, Any], first: tuple[str, ...], second: tuple[str, ...]) -> None:
    for a in given.keys() & first:
        for b in given.keys() & second:
            raise InputError(f"{a} and {b} set the same thing; give only one of them")


def with_preset(given: Mapping[str, Any]) -> dict[str, Any]:
    preset = dict(PRESETS.get(given.get("preset", ""), {}))
    if "states" in given:
        preset.pop("bits", None)
    if "spacing" in given:
        preset = {k: x for k, x in preset.items() if k not in SPACING}
    return {**preset, **given}


def _surface(given: Mapping[str, Any]) -> Surface:
    _exclusive(given, ("spacing",), ("pitch_mm", "frequency_ghz"))
    if ("pitch_mm" in given) != ("frequency_ghz" in given):
        raise InputError("pitch_mm and frequency_ghz go together; give both, or spacing instead")
    if "pitch_mm" in given:
        spacing = spacing_from_pitch(given["pitch_mm"], given["frequency_ghz"])
    else:
        spacing = tuple(given.get("spacing", (0.5, 0.5)))
    return Surface(*parse_elements(given["elements"]), spacing)


def _sector(given: Mapping[str, Any], surface: Surface) -> Sector:
    if given.keys() & PHYSICAL:
        # A horizontal line cannot see elevation, so its users lie in the horizontal plane.
        elevation = (-90, 90) if VERTICAL in surface.axes else (0, 0)
        users = (given.get("user_azimuth", (-90, 90)), given.get("user_elevation", elevation))
        base = (given.get("bs_azimuth", (0, 0)), given.get("bs_elevation", (0, 0)))
        return physical_sector(surface, base, users)
    if surface.dims == 1:
        _exclusive(given, NORMALISED[:1], NORMALISED[1:])
        if "vertical_angles" in given and VERTICAL not in surface.axes:
            raise InputError("a single row has no vertical angle; give elements as ROWSxCOLUMNS")
        ranges = [given.get("angles") or given.get("vertical_angles")]
    else:
        ranges = [given.get(name) for name in NORMALISED]
    pairs = zip(ranges, surface.axes, strict=True)
    return Sector(tuple((r[0], r[1]) if r else visible_range(surface, axis) for r, axis in pairs))


def states_of(given: Mapping[str, Any]) -> States | None:
    _exclusive(given, ("states",), ("bits", "beta"))
    states = given.get("states")
    if states is None:
        return States.uniform(given["bits"], given.get("beta", 1.0)) if "bits" in given else None
    if isinstance(states, str):
        return load_states(states, with_preset(given).get("frequency_ghz"))
    return States.of(states)


def _site(given: Mapping[str, Any]) -> Site | None:
    site = given.get("site")
    if isinstance(site, str):
        return load_site(site, facing=given.get("facing"))
    if "facing" in given:
        raise InputError("facing applies only to a site folder; drop it, or give one as site")
    if site is not None and not isinstance(site, Site):
        raise InputError("site must be a file, a folder or a Site")
    return site


def _prior(given: Mapping[str, Any]) -> tuple[Prior, dict[str, Any]]:
    """The one place that knows which settings give which prior; and how to record it."""
    _exclusive(given, NORMALISED, PHYSICAL)
    _exclusive(given, ("prior",), ("site",))
    _exclusive(given, ("site", "prior"), NORMALISED + PHYSICAL)
    surface, site = _surface(given), _site(given)
    if given.get("objective") == "site" and not site:
        raise InputError("the site objective needs a site; give one with --site")
    if prior := given.get("prior"):
        if prior.surface != surface:
            raise InputError("the prior is for another surface; give elements=prior.surface")
        return prior, {"prior": type(prior).__name__, "paths": prior.paths}
    if site:
        parts = (site.owner, site.gain, site.azimuth_deg, site.elevation_deg)
        return SitePrior.of(site, surface, given["paths"]), {"site": f"sha256:{digest(*parts)}"}
    return SectorPrior(surface, _sector(given, surface), given["paths"]), {}


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=COMPLEX, device=device).cpu()
    except Exception:
        # Each backend fails with an error type of its own.
        raise InputError(f"device {name!r} is absent or has no float64; use cpu") from None
    return device


def load_with(path: str, given: Mapping[str, Any]) -> Pattern:
    """Read a pattern file, with the checked settings as hints where the file is silent."""
    full = with_preset(given)
    hints = {name: full.get(name) for name in ("elements", "layout", "values", "variable")}
    try:
        return load(path, states=states_of(given), **hints)
    except InputError:
        # A preset's ideal states stand in only for a file that has none of its own.
        if full.get("bits") == given.get("bits"):
            raise
        return load(path, states=states_of(full), **hints)


def _init(given: Mapping[str, Any], surface: Surface) -> str | Tensor:
    init = given["init"]
    if isinstance(init, str):
        if init in BASELINES:
            return init
        if not Path(init).exists():
            raise InputError(f"init {init!r} is not a file, nor one of {', '.join(BASELINES)}")
        init = load_with(init, given)
    W = as_pattern(init).detach()
    if W.shape != (surface.elements, given["pilots"]):
        raise InputError(
            f"init is {W.shape[0]} x {W.shape[1]} but this design needs {surface.elements} x "
            f"{given['pilots']} (elements x pilots); change elements and pilots, or the start"
        )
    return W


def default_methods(given: Mapping[str, Any]) -> list[str]:
    """PGM and Adam are there to compare on the paper's objective."""
    is_papers = not any(given.get(name) for name in (*EXAMPLES, "prior"))
    objective = given.get("objective") or ("hybrid" if is_papers else "")
    return list(SOLVERS) if objective == "hybrid" else ["lbfgs"]


def resolve(given: Mapping[str, Any]) -> Settings:
    """Settings from keywords named as in ``OPTIONS``. Reads the files that they name."""
    defaults = {name: o.default for name, o in OPTIONS.items() if o.default is not None}
    values = defaults | with_preset(check_options(given))
    prior, about_prior = _prior(values)
    surface, states, objective = prior.surface, states_of(values), values.get("objective")
    check_size(surface.elements, values["pilots"])
    if states and len(states.values) * surface.elements * values["pilots"] > limits.FILE_ENTRIES:
        raise InputError("too many states for a pattern this large; use fewer, or none")
    beta = states.beta if states else values.get("beta", 1.0)
    receiver = values.get("receiver", COHERENT)
    world = Scenario(prior, receiver, values["snr_db"], beta, _device(values["device"]), states)
    init = _init(values, surface)
    methods = values.get("method") or default_methods(values)

    record = {name: values.get(name) for name in OPTIONS if name in values or name in _ALWAYS}
    record |= {"method": methods, "beta": beta} | about_prior
    record["objective"] = "custom" if callable(objective) else objective
    record["init"] = init if isinstance(init, str) else f"sha256:{digest(init)}"
    if states and "states" in values:
        record["states"] = [
            [abs(z), math.degrees(math.atan2(z.imag, z.real))] for z in states.values
        ]
    if "receiver" in values:
        record["receiver"] = receiver.name
    plain: dict[str, Any] = {k: values.get(k) for k in Settings.__annotations__ if k in OPTIONS}
    plain["init"] = init
    return Settings(world=world, methods=tuple(methods), record=record, **plain)
