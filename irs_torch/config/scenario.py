"""From settings to the scenario that they describe. This reads the files that they name."""

import math
from dataclasses import replace

import torch

from irs_torch.channels.scenario import BLOCK_LENGTH, Scenario
from irs_torch.channels.sparse import ProductPrior
from irs_torch.config.board import factors_of, groups_of, response_of, states_of, with_preset
from irs_torch.config.checks import refuse_any
from irs_torch.config.link import cell_of, check_product, link_of, with_own_axes
from irs_torch.config.prior import prior_of
from irs_torch.config.settings import ELEMENTS, SNR_DB, Distances, Levels, Settings
from irs_torch.physics.receivers.interface import Coherent, Receiver
from irs_torch.physics.receivers.power import Power
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, real
from irs_torch.utils.tensors import COMPLEX

RECEIVERS: dict[str, type[Receiver]] = {"coherent": Coherent, "power": Power}


def with_implied(given: Settings) -> Settings:
    """With what a preset and a response bring, and the scatter of ``rician_db``."""
    given = with_preset(given)
    if response := response_of(given):
        given = replace(given, response=response, elements=given.elements or response.elements)
    if given.rician_db is not None:
        given = replace(given, scatter=1 / (1 + 10 ** (given.rician_db / 10)))
    if (given.pilot_dbm is None) != (given.noise_dbm is None):
        raise InputError("pilot_dbm and noise_dbm give the SNR together; give both, or snr_db")
    if given.frequency_ghz and not (given.spacing or given.pitch_mm or uses_carrier(given)):
        raise InputError("frequency_ghz alone changes nothing; add pitch_mm, or spacing")
    # Example channels say how many elements there are.
    return replace(given, elements=given.elements or ELEMENTS) if given.channels is None else given


def uses_carrier(given: Settings) -> bool:
    """Whether a carrier means something even without a pitch."""
    return bool(given.states is not None or given.bandwidth_mhz or given.given(Distances))


def _receiver(given: Settings) -> Receiver:
    kind = given.receiver or "coherent"
    found: Receiver = RECEIVERS[kind]() if isinstance(kind, str) else kind
    if not found.units:
        refuse_any(given.given(Levels), "describes power readings; add receiver power, or drop it")
    if given.ceiling is not None:
        if given.floor is not None and given.ceiling <= given.floor:
            raise InputError("ceiling must lie above floor; give both in the readings' own units")
        found = replace(found, ceiling=given.ceiling)
    return replace(found, direct=given.direct == "unknown") if given.direct else found


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=COMPLEX, device=device).cpu()
    except Exception:
        # Each backend fails with an error type of its own.
        raise InputError(f"device {name!r} is absent or has no float64; use cpu") from None
    return device


def scenario_of(given: Settings) -> Scenario:
    """From settings ``with_implied``."""
    prior, states, receiver = prior_of(given), states_of(given), _receiver(given)
    gain_db = given.gain_db or 0.0
    if users := prior.users():
        if given.users not in (None, users):
            raise InputError(
                f"the channels come with {users} user(s), not {given.users}; drop users"
            )
        given = replace(given, users=users if users > 1 else given.users)
        gain_db = 20 * math.log10(prior.scale())
    link = link_of(with_own_axes(given, prior), prior.surface)
    is_product = isinstance(prior, ProductPrior)
    name = "snr_db plus the channels' gain" if gain_db else "snr_db"
    snr_db = SNR_DB if given.snr_db is None else real(name, given.snr_db + gain_db, *limits.SNR_DB)
    if is_product or link.shares_hop:
        check_product(given, link, receiver)
    return Scenario(
        prior,
        receiver,
        snr_db,
        beta=states.beta if states else given.beta or 1.0,
        device=_device(given.device),
        states=states,
        calibration=factors_of(given, prior.surface),
        link=link,
        groups=groups_of(given, prior.surface),
        scatter=given.scatter or 0.0,
        # A hop that is given holds its own scatter.
        bs_scatter=0.0 if is_product and prior.antennas() else given.bs_scatter or 0.0,
        cell=cell_of(given, snr_db, prior),
        block_length=given.block_length or BLOCK_LENGTH,
        gain_db=gain_db,
        wiring=given.response and given.response.wiring,
    )
