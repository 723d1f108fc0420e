"""Our own file: a dict of tensors and primitives in a .pt file (docs/reference/formats.md)."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad

from irs_torch.channels.mixture.model import ArrayModel, MixtureModel
from irs_torch.io.binary import read_tensors
from irs_torch.io.columns import Request
from irs_torch.io.files import AnyPath, different, parsing, write
from irs_torch.pattern import Pattern, Policy, to_pattern
from irs_torch.physics.hardware import Groups, States, as_wiring
from irs_torch.physics.phases import check_size
from irs_torch.physics.propagation.hop import SharedHop
from irs_torch.physics.propagation.scatter import Lattice
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import Surface, surface_for
from irs_torch.utils.errors import InputError, located
from irs_torch.utils.tensors import COMPLEX, REAL, SINGLE, as_pattern, as_tensor

FORMAT_VERSION = 4
_PLAIN = {
    "method": str,
    "objective": str,
    "estimator": str,
    "settings": dict,
    "steps": int,
    "seconds": float,
    "stop": str,
    "scores": dict,
}


def _to_dict(pattern: Pattern) -> dict[str, Any]:
    surface, states, mixture, hop = pattern.surface, pattern.states, pattern.mixture, pattern.hop
    found = {
        "format_version": FORMAT_VERSION,
        "W": pattern.W,
        "surface": {
            "rows": surface.rows,
            "columns": surface.columns,
            "spacing": [*surface.spacing],
        },
        "angle_range": [list(r) for r in pattern.sector.ranges] if pattern.sector else None,
        "states": torch.tensor(states.values, dtype=COMPLEX) if states else None,
        "state_indices": pattern.state_indices,
        "site_model": pattern.zones,
        "history": as_tensor("history", pattern.history, REAL),
        **{name: getattr(pattern, name) for name in _PLAIN},
        "calibration": pattern.calibration,
        "mixture": mixture and mixture.tensors(),
        "policy": pattern.policy and vars(pattern.policy),
    }
    optional = {
        "groups": pattern.groups and torch.tensor(pattern.groups.numbers),
        "array": mixture and mixture.array and mixture.array.tensors(),
        "wiring": pattern.wiring,
        "hop": hop and {"hop": hop.hop, "remainder": hop.remainder},
    }
    return dict(_on_cpu(found | {k: x for k, x in optional.items() if x is not None}))


def _on_cpu(value: Any) -> Any:
    """Copies, since a view would save all of its storage."""
    if isinstance(value, dict):
        return {k: _on_cpu(x) for k, x in value.items()}
    return value.cpu().contiguous().clone() if isinstance(value, torch.Tensor) else value


def _from_zones(surface: Surface, weights: torch.Tensor, lags: torch.Tensor) -> MixtureModel:
    """An older file's site model as a mixture: a component for each zone, and a last white one.

    ``lags`` is (zones, 2 rows - 1, 2 columns - 1), centred on 0.
    """
    lattice, count = Lattice(surface), len(weights) + 1
    if lags.shape != (len(weights), 2 * surface.rows - 1, 2 * surface.columns - 1):
        raise InputError("the site model does not fit the surface; design it again")
    lags = pad(lags.mT.to(SINGLE), (int(surface.rows > 1), 0, int(surface.columns > 1), 0))
    lags = torch.fft.ifftshift(lags, (1, 2)).reshape(-1, *lattice.bins)
    spectra = lattice.spectrum(torch.cat([lags, lattice.white()[None]]))
    empty = lags.new_zeros(count, 0, surface.elements)
    sources = spectra.contiguous(), empty, empty[0], torch.ones(count), torch.arange(count)
    tilts = torch.zeros(count, surface.dims)
    weights = pad(weights.float(), (0, 1), value=1e-7)
    free_scale = torch.tensor([0, 0, 1], dtype=REAL)
    return MixtureModel(surface, *sources, tilts, weights, torch.zeros(()), free_scale)


def _from_dict(saved: dict[str, Any]) -> Pattern:
    check_size(*saved["W"].shape)
    W = as_pattern(saved["W"])
    surface = surface_for(W, Surface(**saved["surface"]))
    states = None if saved["states"] is None else States(tuple(saved["states"].tolist()))
    groups = Groups.of(saved["groups"], surface) if "groups" in saved else None
    if groups and not groups.holds(W):
        raise InputError("W does not obey its groups; design it again")
    if states and not states.holds(groups.firsts(W, 0) if groups else W):
        raise InputError("W has entries that are not among its states; design it again")
    if (calibration := saved.get("calibration")) is not None:
        calibration = as_tensor("the calibration", calibration, COMPLEX).view(len(W))
    array = saved.get("array") and ArrayModel(**saved["array"])
    mixture = saved.get("mixture") and MixtureModel(surface, **saved["mixture"], array=array)
    if saved["site_model"] and not mixture:
        mixture = _from_zones(surface, **saved["site_model"])
    if mixture:
        mixture.check()
    if policy := saved.get("policy") and Policy(**saved["policy"]):
        policy.check(W, len(mixture.weights) if mixture else 0)
    if hop := saved.get("hop") and SharedHop(**saved["hop"]):
        hop.check(len(W))
    return Pattern(
        W=W,
        hop=hop,
        policy=policy,
        mixture=mixture,
        zones=saved["site_model"],
        calibration=calibration,
        wiring=as_wiring(saved["wiring"], len(W)) if "wiring" in saved else None,
        surface=surface,
        sector=saved["angle_range"] and sector_for(surface, saved["angle_range"]),
        states=states,
        groups=groups,
        history=saved["history"],
        **{name: kind(saved[name]) for name, kind in _PLAIN.items()},
    )


def read_checkpoint(path: Path) -> Pattern | None:
    """A saved pattern; None if the file holds other tensors."""
    with parsing(path, "saved pattern"):
        saved = read_tensors(path, Request())
        if not (isinstance(saved, dict) and "format_version" in saved):
            return None
        if saved["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format version {saved['format_version']} and this release reads "
                f"up to {FORMAT_VERSION}; upgrade irs-torch"
            )
        with located(path):
            return _from_dict(saved)


def check_replaceable(pattern: Pattern, path: Path) -> None:
    """Refuse if ``path`` holds anything but this same result."""
    if not path.exists():
        return
    with suppress(InputError):
        old = read_checkpoint(path)
        if (
            old
            and (old.settings, old.surface) == (pattern.settings, pattern.surface)
            and (old.states, old.groups) == (pattern.states, pattern.groups)
            and old.scores.keys() <= pattern.scores.keys()
            and old.W.shape == pattern.W.shape
            and torch.allclose(old.W, pattern.W.cpu(), rtol=0, atol=1e-9)
        ):
            return
    raise different(path)


def save(pattern: Any, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write a ``Pattern``, or a bare matrix, atomically. A different result is not replaced."""
    pattern = to_pattern(pattern)
    if Path(path).suffix.lower() not in (".pt", ".pth"):
        raise InputError(
            f"save writes .pt files, not {Path(path).name}; use export for other formats"
        )
    if not overwrite:
        check_replaceable(pattern, Path(path))
    buffer = io.BytesIO()
    torch.save(_to_dict(pattern), buffer)
    write(path, buffer.getvalue(), overwrite=True)
