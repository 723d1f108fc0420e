"""Model-free baselines, which steer a surface from power readings without estimating a channel.

Each returns the setting (T, elements), and the number of readings that it took.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from irs_torch.live import flips
from irs_torch.physics.hardware import Hardware, States
from irs_torch.utils.tensors import COMPLEX, per_block, power

# Takes the noise-free fields of some settings, and gives their noisy powers.
Meter = Callable[[Tensor], Tensor]
# The phase resolution on a surface with continuous phases.
_BITS = 2


def meter(snr: float, generator: torch.Generator) -> Meter:
    def read(field: Tensor) -> Tensor:
        noise = torch.randn(field.shape, dtype=COMPLEX, generator=generator).to(field.device)
        return power(field + noise / math.sqrt(snr))

    return read


def flipped(
    h: Tensor, direct: Tensor, read: Meter, states: States, passes: int = 1
) -> tuple[Tensor, int]:
    """``live.flips.greedy_flips``, on simulated channels."""
    values, elements = states.coefficients(h.device), h.shape[1]
    last = torch.zeros_like(h, dtype=torch.int64)
    field = direct + values[0] * h.sum(-1)

    def score(command: Tensor, control: int) -> Tensor:
        for n in (control - 1, control):
            field.add_((values[command[:, n]] - values[last[:, n]]) * h[:, n])
            last[:, n] = command[:, n]
        return read(field)

    command = flips.greedy_flips(score, last.clone(), len(values), passes)
    return values[command], 1 + passes * elements * (len(values) - 1)


def sample_mean(
    h: Tensor,
    direct: Tensor,
    read: Meter,
    states: States,
    readings: int,
    generator: torch.Generator,
) -> tuple[Tensor, int]:
    """Play random settings, and give each element the state under which the mean power was best."""
    values = states.coefficients(h.device)
    sums = h.real.new_zeros(len(values), *h.shape)
    counts = h.real.new_zeros(len(values), h.shape[1])
    for part in torch.arange(readings).split(per_block(max(h.shape))):
        index = torch.randint(len(values), (len(part), h.shape[1]), generator=generator)
        index = index.to(h.device)
        powers = read(direct[:, None] + h @ values[index].T)
        for state in range(len(values)):
            played = (index == state).to(powers.dtype)
            sums[state] += powers @ played
            counts[state] += played.sum(0)
    return values[(sums / counts.clamp(min=1)[:, None]).argmax(0)], readings


def best_beam(h: Tensor, direct: Tensor, read: Meter, beams: Tensor) -> tuple[Tensor, int]:
    """Play every beam of a codebook W (elements, beams), and keep the strongest."""
    settings = beams.conj().resolve_conj().T
    return settings[read(direct[:, None] + h @ settings.T).argmax(1)], len(settings)


def steered(
    h: Tensor,
    direct: Tensor,
    read: Meter,
    hardware: Hardware,
    beams: Tensor,
    generator: torch.Generator,
) -> Iterator[tuple[str, Tensor, int]]:
    """Each method's name, setting and readings. They all choose one value a group."""
    states, beams = (
        hardware.states or States.uniform(_BITS, hardware.beta),
        hardware.firsts(beams, 0),
    )
    # The sample mean needs several readings an element; the cap keeps large surfaces quick.
    samples = min(8 * len(beams), 2**13)
    methods = {
        "greedy flips": partial(flipped, states=states),
        "greedy flips, 3 passes": partial(flipped, states=states, passes=3),
        "sample mean": partial(sample_mean, states=states, readings=samples, generator=generator),
        "best beam": partial(best_beam, beams=beams),
    }
    for name, method in methods.items():
        setting, readings = method(hardware.summed(h), direct, read)
        yield name, hardware.spread(setting), readings
