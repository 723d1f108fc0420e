"""From checked settings to a scenario. The one place that knows which settings give which prior."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.channels.examples import SitePrior
from irs_torch.channels.prior import Prior
from irs_torch.channels.scenario import BLOCK_LENGTH, Scenario
from irs_torch.channels.site import Site
from irs_torch.channels.sparse import ProductPrior, SectorPrior
from irs_torch.config.cell import cell_of
from irs_torch.config.examples import examples_of
from irs_torch.config.hops import HOPS, check_product, hop_of
from irs_torch.config.options import CELL_USERS, LINK_SIZES
from irs_torch.config.places import (
    DISTANCES,
    NORMALISED,
    PHYSICAL,
    USERS,
    exclusive,
    geometry_of,
    sector_of,
    surface_of,
    with_preset,
)
from irs_torch.io.arrays import opened
from irs_torch.io.response import Response, as_response, calibration_of, check_fits
from irs_torch.io.sites import load_site
from irs_torch.io.states import as_states
from irs_torch.io.values import as_groups
from irs_torch.physics.groups import NAMED
from irs_torch.physics.hardware import States
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.receivers.interface import Coherent, Receiver
from irs_torch.physics.receivers.power import Power
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import AXES, SCATTER, parse_antennas
from irs_torch.utils.tensors import COMPLEX, as_tensor, digest, power

# The settings that bring examples to learn from, and what those are.
EXAMPLES = {"site": "a site's users", "channels": "a set of example channels"}
SOURCES = (*EXAMPLES, "prior")
# In a record: the digest of a site's delays, where the result depends on them.
SITE_DELAYS = "site_delays"
_FOLDER = ("facing", "transmitter", "base_station")
RECEIVERS: dict[str, type[Receiver]] = {"coherent": Coherent, "power": Power}


def response_of(given: Mapping[str, Any]) -> Response | None:
    return as_response(given["response"]) if "response" in given else None


def states_of(given: Mapping[str, Any]) -> States | None:
    """A response's are measured, so they take the place of a data sheet's."""
    told = _told_states(given)
    if not (response := response_of(given)):
        return told
    if told and len(told.values) != len(response.states):
        raise InputError(
            f"the response has {len(response.states)} states, not {len(told.values)}; "
            "drop bits and states"
        )
    return States.of(response.states)


def _told_states(given: Mapping[str, Any]) -> States | None:
    exclusive(given, ("states",), ("bits", "beta"))
    states = given.get("states")
    if states is None:
        return States.uniform(given["bits"], given.get("beta", 1.0)) if "bits" in given else None
    return as_states(states, with_preset(given).get("frequency_ghz"))


def _site(given: Mapping[str, Any]) -> Site | None:
    site = given.get("site")
    if isinstance(site, str):
        return load_site(site, **{name: given.get(name) for name in _FOLDER})
    for name in given.keys() & _FOLDER:
        raise InputError(f"{name} applies only to a site folder; drop it, or give one as site")
    if site is not None and not isinstance(site, Site):
        raise InputError("site must be a file, a folder or a Site")
    return site


def _prior(given: Mapping[str, Any]) -> tuple[Prior, dict[str, Any]]:
    exclusive(given, NORMALISED, USERS)
    exclusive(given, SOURCES, SOURCES + NORMALISED + PHYSICAL + DISTANCES + HOPS)
    site = _site(given)
    if "channels" in given:
        return examples_of(given)
    if "direct_gains" in given:
        raise InputError("direct_gains are those of example channels; give channels too")
    surface = surface_of(given)
    if own := given.get("prior"):
        if own.surface != surface:
            raise InputError("the prior is for another surface; give elements=prior.surface")
        return own, {"prior": type(own).__name__, "paths": own.paths}
    if site:
        parts = (site.owner, site.gain, site.azimuth_deg, site.elevation_deg)
        about = {"site": f"sha256:{digest(*parts)}"}
        if link_of(given, surface).size("subcarriers") > 1:
            about[SITE_DELAYS] = f"sha256:{digest(site.delay_s)}"
        return SitePrior.of(site, surface, given["paths"]), about
    geometry = geometry_of(given, surface)
    sector = sector_of(given, surface, geometry)
    hop = hop_of(given.get("hop"), surface)
    if not (hop or "bs_paths" in given or "users" in given.get("shared", ())):
        return SectorPrior(surface, sector, given["paths"], geometry=geometry), {}
    bs_paths = given.get("bs_paths", 1)
    about = {"hop": f"sha256:{digest(hop.hop, hop.remainder)}"} if hop else {}
    return ProductPrior(surface, sector, given["paths"], bs_paths, hop, geometry=geometry), about


def _receiver(given: Mapping[str, Any]) -> Receiver:
    receiver = given.get("receiver", "coherent")
    found: Receiver = RECEIVERS[receiver]() if isinstance(receiver, str) else receiver
    if not found.units and (names := given.keys() & {"units", "floor", "ceiling"}):
        raise InputError(f"{min(names)} describes power readings; add receiver power, or drop it")
    if "ceiling" in given:
        if given["ceiling"] <= given.get("floor", -math.inf):
            raise InputError("ceiling must lie above floor; give both in the readings' own units")
        found = replace(found, ceiling=given["ceiling"])
    return replace(found, direct=given["direct"] == "unknown") if "direct" in given else found


def _calibration(value: Any, surface: Surface) -> Tensor:
    if isinstance(value, str):
        value = opened(value).complex(("calibration",))
    factors = as_tensor("calibration", value, COMPLEX, "cpu").detach().squeeze()
    if factors.shape not in ((surface.elements,), (surface.rows, surface.columns)):
        raise InputError(
            f"calibration has shape {tuple(factors.shape)} but the surface has {surface} "
            "elements; give one complex factor an element"
        )
    if not 1e-30 < power(factors).mean() < 1e30:
        raise InputError("calibration is all zeros, or huge; its factors should be near 1 in size")
    return factors.flatten().clone()


def link_of(given: Mapping[str, Any], surface: Surface) -> Link:
    """An axis is shared if it is named so, or else if its size is given."""
    names = given.get("shared", [name for name in AXES if name in given])
    shares_hop, names = "users" in names, [name for name in names if name != "users"]
    rows, columns = parse_antennas(given.get("antennas", LINK_SIZES["antennas"]))
    sizes = tuple(({**LINK_SIZES, **given, "antennas": rows * columns})[name] for name in names)
    users = given.get("users", CELL_USERS) if shares_hop else 1
    for name in given.keys() & set(AXES) - set(names) if names else ():
        raise InputError(f"{name} is given but not shared; add it to shared, or drop it")
    entries = users * math.prod(sizes) * surface.elements
    if math.prod(sizes) > limits.ROWS or entries > limits.LINK_ENTRIES:
        raise InputError(
            f"the shared axes are past the limit of {limits.ROWS} rows, or of "
            f"{limits.LINK_ENTRIES} rows x elements; keep fewer of them"
        )
    rows = rows if "antennas" in names else 1
    link = Link(tuple(names), sizes, users=users, array_rows=rows, shares_hop=shares_hop)
    if "subcarriers" not in names:
        return link
    bandwidth, carrier = (
        given.get(k) and given[k] * x for k, x in (("bandwidth_mhz", 1e6), ("frequency_ghz", 1e9))
    )
    if bandwidth and carrier and bandwidth > carrier:
        raise InputError("the bandwidth is above the carrier; give them in MHz and in GHz")
    spread = given.get("delay_spread", Link.delay_spread)
    return replace(link, bandwidth_hz=bandwidth, carrier_hz=carrier, delay_spread=spread)


def _axes_of(given: Mapping[str, Any], prior: Prior) -> dict[str, Any]:
    """The shared axes and the antennas, where the prior has a say in them."""
    found: dict[str, Any] = {}
    shared = given.get("shared", [x for x in AXES if x in given])
    if antennas := prior.antennas():
        array = given.get("antennas")
        is_planar = isinstance(array, str) and math.prod(parse_antennas(array)) == antennas
        if isinstance(array, str) and not is_planar:
            raise InputError(f"the hop has {antennas} antennas, not {array}; use one array")
        shared = list(dict.fromkeys([*shared, "antennas"]))
        found = {"antennas": array if is_planar else antennas, "shared": shared}
    if isinstance(prior, ProductPrior) and "users" in given and "shared" not in given:
        found["shared"] = ["users", *shared]
    return found


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=COMPLEX, device=device).cpu()
    except Exception:
        # Each backend fails with an error type of its own.
        raise InputError(f"device {name!r} is absent or has no float64; use cpu") from None
    return device


def scenario(given: Mapping[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    """From settings with their defaults filled in. Also, primitives that stand for the objects."""
    prior, about = _prior(given)
    states = states_of(given)
    receiver = _receiver(given)
    calibration = given.get("calibration")
    about["beta"] = beta = states.beta if states else given.get("beta", 1.0)
    if "receiver" in given:
        about["receiver"] = receiver.name
    if response := response_of(given):
        check_fits(response, prior.surface)
        about["response"] = f"sha256:{response.digest}"
    if calibration is None:
        calibration = calibration_of(response) if response else None
    else:
        calibration = _calibration(calibration, prior.surface)
        about["calibration"] = f"sha256:{digest(calibration)}"
    groups = None
    if (value := given.get("groups")) is not None:
        groups = as_groups(value, (prior.surface.rows, prior.surface.columns))
        is_word = isinstance(value, str) and NAMED.fullmatch(value)
        about["groups"] = value if is_word else f"sha256:{digest(groups.numbers)}"
    device = _device(given["device"])
    axes = _axes_of(given, prior)
    link, is_product = link_of({**given, **axes}, prior.surface), isinstance(prior, ProductPrior)
    about |= {name: x for name, x in axes.items() if name == "antennas" or is_product}
    if is_product or link.shares_hop:
        check_product(given, link, receiver)
    hardware = (beta, device, states, calibration, link)
    room = {name: given.get(name, 0.0) for name in SCATTER}
    if is_product and prior.antennas():
        # A hop that is given holds its own scatter.
        room["bs_scatter"] = 0.0
    if cell := cell_of(given, prior):
        # Its default depends on the examples, which a saved pattern does not hold.
        about["power_db"] = cell.power_db
    rest = {"groups": groups, "cell": cell, **room}
    rest["wiring"] = response.wiring if response else None
    rest["block_length"] = given.get("block_length", BLOCK_LENGTH)
    return Scenario(prior, receiver, given["snr_db"], *hardware, **rest), about
