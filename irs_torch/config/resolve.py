"""Check the settings against each other once, and resolve them into typed objects."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.config.cell import check_cell
from irs_torch.config.hops import HOPS
from irs_torch.config.options import OPTIONS, check_options
from irs_torch.config.places import exclusive, with_preset
from irs_torch.config.world import SOURCES, response_of, scenario, states_of
from irs_torch.estimators import kind_of, suiting
from irs_torch.estimators.own import Choice, Own, as_choice
from irs_torch.io.patterns import describes_itself, load
from irs_torch.losses.objectives import OBJECTIVES
from irs_torch.optim.run import Loss
from irs_torch.optim.solvers import SOLVERS
from irs_torch.pattern import Pattern
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.phases import check_size
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, InputWarning
from irs_torch.utils.tensors import as_pattern, digest


@dataclass(frozen=True, eq=False)
class Settings:
    """``record`` holds every setting as a primitive, with a digest for each input file."""

    world: Scenario
    pilots: int
    methods: tuple[str, ...]
    objective: str | Loss | None
    goal: str | None
    adaptive: bool | None
    look_angles: int | None
    zone_weight: float
    init: str | Tensor
    restarts: int
    step_size: float
    learning_rate: float
    tolerance: float
    max_steps: int | None
    trials: int | None
    estimator: Choice | None
    effort: int | None
    seed: int
    record: dict[str, Any]


def load_with(path: str, given: Mapping[str, Any]) -> Pattern:
    """Read a pattern file, with the checked settings as hints where the file is silent."""
    full = with_preset(given)
    is_ours = describes_itself(path)
    # The flags apply to every file of a command, so a file that describes itself ignores them.
    names = () if is_ours else ("elements", "layout", "values", "variable")
    hints = {name: full.get(name) for name in (*names, "groups")}
    if is_ours and "groups" in given:
        # A bare matrix of ours needs the surface's shape to have columns and blocks.
        hints["elements"] = full.get("elements")
    if "response" in given:
        return load(path, response=given["response"], **hints)
    try:
        with warnings.catch_warnings():
            # The caller decides what to do about a pattern that is not made of the states.
            warnings.filterwarnings("ignore", ".* is not made of the given states", InputWarning)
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
        # A start need not obey the groups.
        init = load_with(init, {k: x for k, x in given.items() if k != "groups"})
    W = as_pattern(init).detach().clone()
    if W.shape != (surface.elements, given["pilots"]):
        raise InputError(
            f"init is {W.shape[0]} x {W.shape[1]} but this design needs {surface.elements} x "
            f"{given['pilots']} (elements x pilots); change elements and pilots, or the start"
        )
    return W


def default_methods(given: Mapping[str, Any]) -> list[str]:
    """PGM and Adam are there to compare on the paper's objective."""
    is_papers = all(given.get(name) is None for name in (*SOURCES, *HOPS))
    is_papers &= "users" not in (given.get("shared") or ())
    is_papers &= not (given.get("adaptive") or given.get("users"))
    is_papers &= given.get("receiver") in (None, "coherent")
    objective = given.get("objective") or ("hybrid" if is_papers else "")
    return list(SOLVERS) if objective == "hybrid" else ["lbfgs"]


def with_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting that is given, comes from a preset or has a default; each one checked."""
    defaults = {name: o.default for name, o in OPTIONS.items() if o.default is not None}
    if given.get("channels") is not None:
        # The examples say how many elements there are.
        del defaults["elements"]
    values = with_preset(check_options(given))
    if response := response_of(values):
        values = {"elements": response.elements, **values, "response": response}
    exclusive(values, ("rician_db",), ("scatter",))
    if "rician_db" in values:
        values["scatter"] = 1 / (1 + 10 ** (values.pop("rician_db") / 10))
    return defaults | values


def resolve(given: Mapping[str, Any]) -> Settings:
    """Settings from keywords named as in ``OPTIONS``. Reads the files that they name."""
    values = with_defaults(given)
    world, about = scenario(values)
    surface = world.surface
    states = world.states
    objective = values.get("objective")
    check_size(surface.elements, values["pilots"])
    if states and len(states.values) * surface.elements * values["pilots"] > limits.FILE_ENTRIES:
        raise InputError("too many states for a pattern this large; use fewer, or none")
    if objective == "site" and "site" not in values:
        raise InputError("the site objective needs a site; give one with --site")
    receiver, name = world.receiver, world.receiver.name
    if isinstance(objective, str) and not OBJECTIVES[objective].suits(receiver):
        raise InputError(f"the {objective} objective does not suit a {name} receiver; drop it")
    if "lmmse" not in suiting(receiver) and not world.most_paths(values["pilots"]):
        raise InputError(
            f"{values['pilots']} {name} reading(s) cannot identify a path; use more pilots"
        )
    if values.get("adaptive") and world.link:
        raise InputError("adaptive pilots take one reading each; drop adaptive, or the shared axes")
    check_cell(world, values)
    if estimator := as_choice(values.get("estimator")):
        kind_of(estimator, receiver)
    init = _init(values, surface)
    methods = values.get("method") or default_methods(values)

    record = {name: values.get(name) for name in OPTIONS}
    record |= {"method": methods} | about
    record["objective"] = "custom" if callable(objective) else objective
    record["estimator"] = estimator.record() if isinstance(estimator, Own) else estimator
    record["init"] = init if isinstance(init, str) else f"sha256:{digest(init)}"
    if states and "states" in values:
        record["states"] = [
            [abs(z), math.degrees(math.atan2(z.imag, z.real))] for z in states.values
        ]
    plain: dict[str, Any] = {k: values.get(k) for k in Settings.__annotations__ if k in OPTIONS}
    plain |= {"init": init, "estimator": estimator}
    plain["goal"] = plain["goal"] or (world.cell and world.cell.goal)
    return Settings(world=world, methods=tuple(methods), record=record, **plain)
