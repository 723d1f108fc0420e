"""The settings as typed keywords. A test holds their names equal to those of ``OPTIONS``."""

import inspect
import os
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypedDict, TypeVar

import numpy as np
import torch
from torch import Tensor

from irs_torch.channels.prior import Prior
from irs_torch.channels.site import Site
from irs_torch.config.options import OPTIONS
from irs_torch.io.response import Response
from irs_torch.pattern import Pattern
from irs_torch.physics.groups import Groups
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.surface import Surface

File = str | os.PathLike[str]
Array = Tensor | np.ndarray | Sequence[Any]
Elements = int | str | tuple[int, int] | Surface
Range = Sequence[float] | np.ndarray
EstimatorLike = str | Callable[..., Any]
OneOrTwo = float | Sequence[float]
Function = TypeVar("Function", bound=Callable[..., Any])


class HasHop(Protocol):
    @property
    def hop(self) -> Tensor | None: ...


class BoardKeywords(TypedDict, total=False):
    """What a surface can be set to."""

    elements: Elements | None
    preset: str | None
    beta: float | None
    bits: int | None
    states: File | Array | None
    frequency_ghz: float | None
    groups: File | Array | Groups | None
    response: File | Response | None


class PlaceKeywords(TypedDict, total=False):
    """The board, and where both ends stand. None leaves a setting at its default."""

    spacing: OneOrTwo | None
    pitch_mm: OneOrTwo | None
    frequency_ghz: float | None
    preset: str | None
    beta: float | None
    bits: int | None
    states: File | Array | None
    groups: File | Array | Groups | None
    response: File | Response | None
    user_azimuth: OneOrTwo | None
    user_elevation: OneOrTwo | None
    bs_azimuth: OneOrTwo | None
    bs_elevation: OneOrTwo | None
    bs_distance: OneOrTwo | None
    user_distance: OneOrTwo | None
    site: File | Site | None
    facing: float | None
    transmitter: int | None
    base_station: int | None
    channels: File | Array | None
    direct_gains: File | Array | None
    prior: Prior | None
    bandwidth_mhz: float | None
    antennas: int | str | tuple[int, int] | None
    bs_paths: int | None
    hop: File | Array | HasHop | None


class _FitKeywords(TypedDict, total=False):
    """What a fit assumes and how it runs, for steering and for a design."""

    angles: Range | None
    vertical_angles: Range | None
    units: str | None
    floor: float | None
    ceiling: float | None
    paths: int | None
    snr_db: float | None
    effort: int | None
    seed: int | None
    device: str | torch.device | None


class SteerKeywords(PlaceKeywords, _FitKeywords, total=False):
    elements: Elements | None
    calibration: File | Array | None
    receiver: str | Receiver | None
    direct: str | None


class WorldKeywords(PlaceKeywords, total=False):
    receiver: str | Receiver | None
    direct: str | None
    calibration: File | Array | None
    shared: str | Sequence[str] | None
    snapshots: int | None
    users: int | None
    subcarriers: int | None
    delay_spread: float | None
    scatter: float | None
    rician_db: float | None
    bs_scatter: float | None


class DesignKeywords(WorldKeywords, _FitKeywords, total=False):
    """Every setting but those that ``design`` takes by position."""

    objective: str | Callable[[Tensor], Tensor] | None
    goal: str | None
    power_db: float | None
    block_length: int | None
    adaptive: bool | None
    look_angles: int | None
    zone_weight: float | None
    init: File | Array | Pattern | None
    restarts: int | None
    step_size: float | None
    learning_rate: float | None
    tolerance: float | None
    max_steps: int | None
    trials: int | None
    estimator: EstimatorLike | None
    layout: str | None
    values: str | None
    variable: str | None


class ModuleKeywords(DesignKeywords, total=False):
    elements: Elements | None
    pilots: int | None


class Keywords(ModuleKeywords, total=False):
    method: str | Sequence[str] | None


def lists_settings(*groups: str) -> Callable[[Function], Function]:
    """Append the settings of these groups, or all, to a docstring, so that ``help`` shows them."""
    lines = ["", "", "Settings:"]
    for name, option in OPTIONS.items():
        if not groups or option.group in groups or name in groups:
            default = f" (default: {option.default})" * (option.default is not None)
            text = f"{name}: {option.help}{default}"
            lines += textwrap.wrap(text, 92, initial_indent=" " * 4, subsequent_indent=" " * 8)

    def extend(function: Function) -> Function:
        function.__doc__ = inspect.cleandoc(function.__doc__ or "") + "\n".join(lines)
        return function

    return extend
