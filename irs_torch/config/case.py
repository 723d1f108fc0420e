"""A case to design or to score: its scenario, the other settings, and a record of them all."""

import cmath
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from irs_torch.channels.examples import SitePrior, VectorPrior
from irs_torch.channels.scenario import Scenario
from irs_torch.channels.sparse import ProductPrior
from irs_torch.config.board import load_with
from irs_torch.config.link import check_cell, with_own_axes
from irs_torch.config.scenario import scenario_of, with_implied
from irs_torch.config.settings import (
    PILOTS,
    Aim,
    Angles,
    Fitting,
    Hops,
    PriorSource,
    Scoring,
    Settings,
    Solver,
    options,
)
from irs_torch.estimators import kind_of, suiting
from irs_torch.estimators.own import Own, as_choice
from irs_torch.losses.objectives import OBJECTIVES
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.hardware import NAMED
from irs_torch.physics.phases import check_size
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most
from irs_torch.utils.names import SOLVERS
from irs_torch.utils.tensors import as_pattern, digest

# In a record: the digest of a site's delays, where the result depends on them.
SITE_DELAYS = "site_delays"


class Case(Aim, Solver, Fitting, Scoring):
    """``init`` is a baseline's name or a matrix, and ``estimator`` a name or an ``Own``.

    ``record`` holds every setting as a primitive, with a digest for each input file.
    """

    world: Scenario
    record: dict[str, Any]
    pilots: int
    method: list[str]
    goal: str | None


def _init(given: Settings, shape: tuple[int, int]) -> str | Tensor:
    init = given.init
    if isinstance(init, str):
        if init in BASELINES:
            return init
        if not Path(init).exists():
            raise InputError(f"init {init!r} is not a file, nor one of {', '.join(BASELINES)}")
        # A start need not obey the groups.
        init = load_with(init, replace(given, groups=None))
    W = as_pattern(init).detach().clone()
    if W.shape != shape:
        raise InputError(
            f"init is {W.shape[0]} x {W.shape[1]} but this design needs {shape[0]} x {shape[1]} "
            "(elements x pilots); change elements and pilots, or the start"
        )
    return W


def default_methods(given: Settings) -> list[str]:
    """PGM and Adam are there to compare on the paper's objective."""
    has_users = given.users or "users" in (given.shared or ())
    is_other = given.given(PriorSource, Hops) or has_users or given.adaptive
    is_papers = not is_other and given.receiver in (None, "coherent")
    objective = given.objective or ("hybrid" if is_papers else "")
    return list(SOLVERS) if objective == "hybrid" else ["lbfgs"]


def _sha(*parts: Any) -> str:
    return f"sha256:{digest(*parts)}"


def _prior_record(given: Settings, world: Scenario) -> dict[str, Any]:
    prior, surface = world.prior, world.surface
    axes = with_own_axes(given, prior)
    shared = axes.shared if world.has_hops else given.shared
    found: dict[str, Any] = {"paths": prior.paths, "antennas": axes.antennas, "shared": shared}
    if given.prior:
        found["prior"] = type(prior).__name__
    elif isinstance(prior, SitePrior):
        site = prior.known
        found["site"] = _sha(site.owner, site.gain, site.azimuth_deg, site.elevation_deg)
        if world.link.size("subcarriers") > 1:
            found[SITE_DELAYS] = _sha(site.delay_s)
    elif isinstance(prior, VectorPrior):
        found["elements"] = surface.columns if surface.rows == 1 else str(surface)
        found["channels"] = _sha(prior.known, prior.unit)
        found["direct_gains"] = None if prior.known_direct is None else _sha(prior.known_direct)
    elif isinstance(prior, ProductPrior) and prior.hop:
        found["hop"] = _sha(prior.hop.hop, prior.hop.remainder)
    if given.angle_range is not None:
        found |= zip(options(Angles), map(list, world.sector.ranges), strict=False)
    return found


def _record(given: Settings, world: Scenario) -> dict[str, Any]:
    """A finished sweep is known by these values, so their form must not change."""
    found = {
        **vars(given),
        **_prior_record(given, world),
        "angle_range": None,
        "beta": world.beta,
        "gain_db": world.gain_db or None,
        "snr_db": world.snr_db - world.gain_db if given.snr_db is None else given.snr_db,
        "users": world.cell.users if world.cell else given.users,
        "receiver": given.receiver and world.receiver.name,
        "response": given.response and f"sha256:{given.response.digest}",
        "calibration": None if given.calibration is None else _sha(world.calibration),
        # The default power depends on the examples, which a saved pattern does not hold.
        "power_db": world.cell and world.cell.power_db,
        "objective": "custom" if callable(given.objective) else given.objective,
        "estimator": given.estimator.record()
        if isinstance(given.estimator, Own)
        else given.estimator,
        "init": given.init if isinstance(given.init, str) else _sha(given.init),
    }
    if world.groups and not (isinstance(given.groups, str) and NAMED.fullmatch(given.groups)):
        found["groups"] = _sha(world.groups.numbers)
    if world.states and given.states is not None:
        found["states"] = [[abs(z), math.degrees(cmath.phase(z))] for z in world.states.values]
    return found


def _check(case: Case) -> None:
    world, pilots, objective = case.world, case.pilots, case.objective
    states, receiver, name = world.states, world.receiver, world.receiver.name
    entries = len(states.values) * world.surface.elements * pilots if states else 0
    at_most(entries, limits.FILE_ENTRIES, "states x entries of W", "use fewer states, or none")
    if objective == "site" and not isinstance(world.prior, SitePrior):
        raise InputError("the site objective needs a site; give one with --site")
    if isinstance(objective, str) and not OBJECTIVES[objective].suits(receiver):
        raise InputError(f"the {objective} objective does not suit a {name} receiver; drop it")
    if "lmmse" not in suiting(receiver) and not world.most_paths(pilots):
        raise InputError(f"{pilots} {name} reading(s) cannot identify a path; use more pilots")
    if case.adaptive and world.link:
        raise InputError("adaptive pilots take one reading each; drop adaptive, or the shared axes")
    if case.adaptive and world.cell:
        raise InputError("all users read the same settings, so those cannot adapt; drop adaptive")
    if case.estimator:
        kind_of(case.estimator, receiver)


def resolve(given: Settings) -> Case:
    """Check the settings against each other. This reads the files that they name."""
    given = with_implied(given)
    world, pilots = scenario_of(given), given.pilots or PILOTS
    check_size(world.surface.elements, pilots)
    check_cell(world, given)
    given = replace(
        given,
        pilots=pilots,
        method=given.method or default_methods(given),
        init=_init(given, (world.surface.elements, pilots)),
        estimator=as_choice(given.estimator),
    )
    goal = given.goal or (world.cell.goal if world.cell else None)
    own = given.given(Aim, Solver, Fitting, Scoring)
    case = Case(world=world, record=_record(given, world), goal=goal, **own)
    _check(case)
    return case
