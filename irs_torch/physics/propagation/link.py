"""The axes of y, besides the pilots, along which the same paths are seen (docs/links/shared.md).

On antenna b and subcarrier f, both counted from the middle, a path has the factor
exp(j pi b psi_bs rho_f - j 2 pi f delay), where rho_f is that frequency over the carrier. On a
planar array b and psi_bs are (horizontal, vertical) pairs, as on the surface.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from irs_torch.utils.errors import InputError
from irs_torch.utils.names import AXES
from irs_torch.utils.tensors import REAL, Device, phasor

# A frequency may be off its even grid by this share of a step, as when it is rounded.
_UNEVEN = 0.05
# A planar array's second axis.
VERTICAL_AXIS = "antenna rows"


@dataclass(frozen=True)
class Link:
    """``names`` and ``sizes`` are in the order of the user's own axes.

    Along antennas and subcarriers a path has one more normalised angle each, its link angles:
    the base station's psi, and -2 x its delay as a share of the symbol. ``delay_spread`` is the
    largest such share to simulate. Subcarriers rise in frequency, and their middle lies
    ``shift_hz`` above the carrier. In a simulation, each run of ``users`` draws meets the same
    angles at the base station; with ``shares_hop`` it meets the same hop, and is an axis of y. A
    planar array has ``array_rows`` rows of antennas.
    """

    names: tuple[str, ...] = ()
    sizes: tuple[int, ...] = ()
    bandwidth_hz: float | None = None
    carrier_hz: float | None = None
    delay_spread: float = 0.25
    shift_hz: float = 0.0
    users: int = 1
    array_rows: int = 1
    shares_hop: bool = False

    def __bool__(self) -> bool:
        return bool(self.names)

    def size(self, name: str) -> int:
        return self.sizes[self.names.index(name)] if name in self.names else 1

    @property
    def shape(self) -> tuple[int, int, int]:
        snapshots, antennas, subcarriers = map(self.size, AXES)
        return snapshots, antennas, subcarriers

    @property
    def rows(self) -> int:
        return math.prod(self.sizes)

    @property
    def axes(self) -> tuple[str, ...]:
        """The shared axes of y, with the users' first if they share a hop."""
        return ("users",) * self.shares_hop + self.names

    @property
    def array(self) -> tuple[int, int]:
        """The antennas' rows and columns."""
        return self.array_rows, self.size("antennas") // self.array_rows

    @property
    def _resolving(self) -> dict[str, int]:
        rows, columns = self.array
        sizes = {"antennas": columns, VERTICAL_AXIS: rows, "subcarriers": self.size("subcarriers")}
        return {name: size for name, size in sizes.items() if size > 1}

    @property
    def angle_axes(self) -> tuple[str, ...]:
        """The axes along which a path has a link angle."""
        return tuple(self._resolving)

    @property
    def angle_sizes(self) -> tuple[int, ...]:
        return tuple(self._resolving.values())

    def antenna_places(self, device: Device = None) -> Tensor:
        """(antennas, 2): to the right of the array's middle and above it, in spacings."""
        index, columns = torch.arange(self.size("antennas"), device=device), self.array[1]
        position = torch.stack([index % columns, -(index // columns)], -1).to(REAL)
        return position - position.mean(0)

    @property
    def symbol_s(self) -> float | None:
        """One over the subcarriers' spacing."""
        return self.size("subcarriers") / self.bandwidth_hz if self.bandwidth_hz else None

    def offsets(self, name: str, device: Device = None) -> Tensor:
        """The indices along an axis, counted from its middle."""
        count = self.size(name)
        return torch.arange(count, dtype=REAL, device=device) - (count - 1) / 2

    def ratios(self, device: Device = None) -> Tensor:
        """Each subcarrier's frequency over the carrier; one value if there is no squint to tell."""
        if not (self.symbol_s and self.carrier_hz):
            return torch.ones(1, dtype=REAL, device=device)
        middle = 1 + self.shift_hz / self.carrier_hz
        return middle + self.offsets("subcarriers", device) / (self.symbol_s * self.carrier_hz)

    def at_frequencies(self, hertz: Tensor, carrier_hz: float | None) -> "Link":
        """With these subcarriers. Those that reach down to 0 are offsets from the carrier."""
        count = self.size("subcarriers")
        if "subcarriers" not in self.names or hertz.shape != (count,) or count < 2:
            raise InputError(
                f"frequencies_ghz has {hertz.numel()} value(s), but y has {count} subcarrier(s); "
                "share that axis, and give one frequency for each"
            )
        step = float(hertz[-1] - hertz[0]) / (count - 1)
        even = hertz[0] + step * torch.arange(count).to(hertz)
        if step <= 0 or (hertz - even).abs().max() > _UNEVEN * step:
            raise InputError(
                "the subcarriers' frequencies must rise in even steps; "
                "sort them, and give unused ones rows of NaN"
            )
        middle, is_baseband = float(even.mean()), bool(hertz[0] <= 0)
        carrier_hz = carrier_hz or (None if is_baseband else middle)
        shift = middle if is_baseband else middle - (carrier_hz or 0)
        if carrier_hz and abs(shift) + count * step / 2 > carrier_hz / 2 * (1 + 1e-9):
            raise InputError(
                f"the subcarriers lie around {middle / 1e9:g} GHz, too far from the carrier of "
                f"{carrier_hz / 1e9:g} GHz; check the units of both"
            )
        return replace(self, bandwidth_hz=count * step, carrier_hz=carrier_hz, shift_hz=shift)

    def signatures(self, link_angles: Tensor) -> Tensor:
        """Each path's factor on (antennas, subcarriers), and derivatives, at angles (..., count).

        The result is (..., 1 + count, antennas, subcarriers), with the phase zero in the middle.
        """
        device = link_angles.device
        across, up = self.antenna_places(device).T[..., None] * self.ratios(device)
        along = self.offsets("subcarriers", device)
        slopes = {"antennas": across, VERTICAL_AXIS: up, "subcarriers": along[None]}
        ones = link_angles.new_ones(len(across), len(along))
        rates = torch.stack([ones, *(math.pi * slopes[name] * ones for name in self.angle_axes)])
        value = phasor(link_angles @ rates[1:].flatten(1)).unflatten(-1, ones.shape)
        return value[..., None, :, :] * torch.cat([rates[:1] + 0j, 1j * rates[1:]])

    def sample_angles(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        """Uniform over all of the base station's angles, and over the delay spread."""
        unit = torch.rand(*shape, len(self.angle_axes), dtype=REAL, generator=generator)
        delays = {"subcarriers": (0.0, -2 * self.delay_spread)}
        low, high = unit.new_tensor([delays.get(x, (-1, 1)) for x in self.angle_axes]).view(-1, 2).T
        return low + unit * (high - low)

    def split_angles(self, link_angles: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The base station's angles and the delays; None where there is no such axis."""
        found = dict(zip(self.angle_axes, link_angles.unbind(-1), strict=True))
        bs_angles = link_angles[..., :2] if VERTICAL_AXIS in found else found.get("antennas")
        return bs_angles, -found["subcarriers"] / 2 if "subcarriers" in found else None

    def join_angles(self, like: Tensor, bs_angles: Tensor | None, delays: Tensor | None) -> Tensor:
        """The inverse of ``split_angles``; ``like`` gives the shape (..., paths)."""
        given = {"antennas": bs_angles, "subcarriers": None if delays is None else -2 * delays}
        if VERTICAL_AXIS in self.angle_axes and bs_angles is not None:
            if bs_angles.ndim < 2 or bs_angles.shape[-1] != 2:
                raise InputError("bs_angles of a planar array must have shape (..., paths, 2)")
            given["antennas"], given[VERTICAL_AXIS] = bs_angles.unbind(-1)
        parts = [given[name] for name in self.angle_axes]
        columns = [x.expand(like.shape)[..., None] for x in parts if x is not None]
        return torch.cat([like.real[..., None][..., :0], *columns], -1)

    def _order(self) -> list[int]:
        return sorted(range(len(self.names)), key=lambda axis: AXES.index(self.names[axis]))

    def to_rows(self, x: Tensor) -> Tensor:
        """(T, *sizes, n) to (T, rows, n)."""
        moved = x.permute(0, *(1 + axis for axis in self._order()), -1)
        return moved.reshape(len(x), self.rows, x.shape[-1])

    def from_rows(self, x: Tensor) -> Tensor:
        order = self._order()
        x = x.unflatten(1, [self.sizes[axis] for axis in order])
        return x.movedim(list(range(1, 1 + len(order))), [1 + axis for axis in order])

    def whole_cells(self, count: int) -> int:
        """At most so many measurements, but at least one, and no part of a cell."""
        users = self.users if self.shares_hop else 1
        return users * max(1, count // users)

    def in_cells(self, x: Tensor) -> Tensor:
        """(T, ...) as (cells, users, ...), if the users share a hop."""
        return x.unflatten(0, (-1, self.users)) if self.shares_hop else x


NO_LINK = Link()
