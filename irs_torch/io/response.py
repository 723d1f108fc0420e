"""What a board does with a command, and its file (docs/reference/formats.md, "Responses").

Place p of a command holds a state index i, and the element wiring[p] then reflects

    states[i] * factors[wiring[p]]
"""

import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from irs_torch.io.files import AnyPath, parsing, write
from irs_torch.io.tables import parse_json
from irs_torch.io.text import read_text
from irs_torch.pattern import Pattern
from irs_torch.physics.hardware import States, as_wiring
from irs_torch.physics.propagation.spherical import Feed
from irs_torch.physics.surface import Surface, as_surface
from irs_torch.utils.errors import InputError, located, nearest, real, warn
from irs_torch.utils.tensors import COMPLEX, REAL, as_tensor, digest, power

VERSION, _KIND = 2, "irs-torch response"
_KEYS = ("format", "version", "elements", "notes", "states", "wiring", "factors", "feed")
# A state that moves by less than this is the same state, measured again.
_SAME_STATE = 0.1
_TRACE = 1e-6


def _pairs(z: Tensor) -> list[list[float]]:
    return torch.view_as_real(z).tolist()


def _complex(name: str, pairs: Any) -> Tensor:
    parts = as_tensor(name, pairs, REAL)
    if parts.ndim != 2 or parts.shape[1] != 2:
        raise InputError(f"{name} must list pairs of a real and an imaginary part; mend it")
    return torch.view_as_complex(parts)


def _feed(value: Any) -> Feed:
    try:
        feed = (
            Feed(**{k.lower(): x for k, x in value.items()})
            if isinstance(value, dict)
            else Feed(*value)
        )
    except TypeError:
        raise InputError(f"feed must have {', '.join(Feed._fields)}; mend it") from None
    angles = [real(name, getattr(feed, name), -90, 90) for name in Feed._fields[:2]]
    distance, taper = real("distance", feed.distance, 1, 1e12), real("taper", feed.taper, 0, 1000)
    return Feed(angles[0], angles[1], distance, taper, Surface(1, 2, feed.spacing).spacing)


@dataclass(frozen=True, init=False)
class Response:
    """``states`` (states,) holds each state's physical coefficient. ``wiring`` (elements,) is the
    element that each place in a command drives, counted row by row from the top left, and
    ``factors`` (elements,) is each element's own factor, which is 0 if it is dead.

    ``feed`` is the horn that was found, if any; it applies unless ``bs_distance`` is given.
    ``elements`` is the surface's shape. ``notes`` say what was found, and what is left open.

    >>> board = Response([1, -1], wiring=[0, 1, 3, 2], elements="2x2")
    >>> board.wiring.tolist(), board.factors.abs().tolist()
    ([0, 1, 3, 2], [1.0, 1.0, 1.0, 1.0])
    """

    states: Tensor = field(compare=False)
    wiring: Tensor = field(compare=False, repr=False)
    factors: Tensor = field(compare=False, repr=False)
    elements: str
    notes: tuple[str, ...] = field(compare=False)
    feed: Feed | None = field(compare=False)
    digest: str = field(repr=False)

    def __init__(
        self,
        states: Any,
        wiring: Any = None,
        factors: Any = None,
        *,
        elements: Any = None,
        notes: Any = (),
        feed: Any = None,
    ) -> None:
        if factors is not None:
            factors = as_tensor("factors", factors, COMPLEX, "cpu").detach().clone()
        wiring = None if wiring is None else as_tensor("wiring", wiring, REAL, "cpu")
        shapes = [tuple(x.shape) for x in (wiring, factors) if x is not None and x.ndim in (1, 2)]
        if elements is None and not shapes:
            raise InputError("a response needs the surface's size; give elements")
        surface = as_surface((1, *max(shapes, key=len))[-2:] if elements is None else elements)
        factors = torch.ones(surface.elements, dtype=COMPLEX) if factors is None else factors
        if factors.numel() != surface.elements or not 1e-30 < power(factors).mean() < 1e30:
            raise InputError(f"factors must be {surface.elements} numbers near 1 in size, or 0")
        parts: dict[str, Any] = {"states": States.of(states).coefficients()}
        parts |= {"wiring": as_wiring(wiring, surface.elements), "factors": factors.flatten()}
        feed = feed and _feed(feed)
        parts |= {"digest": digest(*parts.values(), *feed or ()), "elements": str(surface)}
        vars(self).update(parts, feed=feed, notes=tuple(map(str, notes)))

    def __bytes__(self) -> bytes:
        """JSON, with a state, a row of the wiring or a factor on each line."""
        lists = {
            "notes": self.notes,
            "states": _pairs(self.states),
            "wiring": self.wiring.view(as_surface(self.elements).rows, -1).tolist(),
            "factors": _pairs(self.factors),
        }
        head: dict[str, Any] = {"format": _KIND, "version": VERSION, "elements": self.elements}
        head |= {"feed": self.feed._asdict()} if self.feed else {}
        lines = [f' "{name}": {json.dumps(x)}' for name, x in head.items()]
        for name, rows in lists.items():
            lines.append(f' "{name}": [' + ",".join(f"\n  {json.dumps(x)}" for x in rows) + "\n ]")
        return ("{\n" + ",\n".join(lines) + "\n}\n").encode()

    def save(self, path: AnyPath, *, overwrite: bool = False) -> None:
        """Write it as JSON, atomically. A different response is not replaced."""
        write(path, bytes(self), overwrite=overwrite)

    @classmethod
    def load(cls, path: AnyPath) -> "Response":
        """Read a file that ``save`` or ``irs-torch characterize`` wrote."""
        saved = parse_json(Path(path), read_text(path))
        entries = {k.lower(): x for k, x in saved.items()} if isinstance(saved, dict) else {}
        if str(entries.get("format")).lower() != _KIND or "states" not in entries:
            raise InputError(f"{path} is no response; give the response.json of characterize")
        version = str(entries.get("version")).removesuffix(".0")
        if version not in map(str, range(1, VERSION + 1)):
            raise InputError(
                f"{path} has format version {version} and this release reads 1 to {VERSION}; "
                'upgrade irs-torch, or mend its "version"'
            )
        for key in entries.keys() - _KEYS:
            raise InputError(
                f"{path} has the unknown key {key!r}; the nearest is {nearest(key, _KEYS)!r}"
            )
        with parsing(Path(path), "response"), located(path):
            factors, notes = entries.get("factors"), entries.get("notes", ())
            return cls(
                _complex("states", entries["states"]),
                entries.get("wiring"),
                None if factors is None else _complex("factors", factors),
                feed=entries.get("feed"),
                elements=entries.get("elements"),
                notes=[notes] if isinstance(notes, str) else notes,
            )


def as_response(value: Any) -> Response:
    if isinstance(value, str | os.PathLike):
        return Response.load(value)
    if not isinstance(value, Response):
        raise InputError(f"response must be a Response or its file, not {type(value).__name__}")
    return value


def check_fits(response: Response, surface: Surface) -> None:
    """A line stands for any shape of its size."""
    own = as_surface(response.elements)
    if own.elements != surface.elements or len({own.rows, surface.rows} - {1}) > 1:
        raise InputError(f"the response is of {own} elements, not {surface}; use one board")


def calibration_of(response: Response, with_feed: bool = True) -> Tensor | None:
    """A dead element keeps a trace of its channel, so it is still steered, in case it lives."""
    factors = response.factors
    if with_feed and response.feed:
        factors = factors * response.feed.factors(as_surface(response.elements))
    return None if (factors == 1).all() else factors.where(factors != 0, _TRACE)


def played_on(pattern: Pattern, response: Response) -> Pattern:
    """The pattern on that board: each of its states becomes the nearest that the board has."""
    check_fits(response, pattern.surface)
    states, own = States.of(response.states), pattern.states
    board: dict[str, Any] = {"wiring": response.wiring, "calibration": calibration_of(response)}
    if pattern.surface.rows == 1 and not (pattern.settings or pattern.sector):
        shape = as_surface(response.elements)
        board["surface"] = replace(shape, spacing=pattern.surface.spacing)
    if not own or own == states:
        return replace(pattern, states=states if states.holds(pattern.by_group) else own, **board)
    played = states.nearest(own.entries() * (states.beta / own.beta) ** 0.5)
    if pattern.policy or len(played.unique()) < len(played):
        raise InputError(
            "the pattern is made of states that this board does not have, and is never rounded; "
            "design it with the response"
        )
    entries = states.entries()[played]
    if (gap := float((entries - own.entries()).abs().max())) > _SAME_STATE:
        warn(
            f"the pattern's states are played as the board's nearest, up to {gap:.2f} away; "
            "a design with the response would suit it better"
        )
    W = entries.to(pattern.W)[own.nearest(pattern.W)] * (pattern.W != 0)
    return replace(pattern, W=W, states=states, **board)
