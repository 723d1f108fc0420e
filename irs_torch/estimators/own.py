"""A user's own function or ``nn.Module`` as an estimator (docs/reference/estimators.md)."""

import inspect
import math
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from irs_torch.estimators import trust
from irs_torch.estimators.decisions import completed
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.estimators.rows import as_rows
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import COMPLEX, digest, in_precision, power

_TOLD = ("snr_db", "paths", "surface")
_LIBRARIES = {"irs_torch", "site-packages", "dist-packages"}


@dataclass(frozen=True, eq=False)
class Own:
    """Stands where an estimator's name would. Each one is equal only to itself, so no cache
    outlives a change of the function or of its weights.
    """

    function: Callable[..., Any]
    label: str = ""

    @property
    def _code(self) -> Any:
        """The function or the class that defines it."""
        inner = self.function.func if isinstance(self.function, partial) else self.function
        return inner if hasattr(inner, "__name__") else type(inner)

    def __str__(self) -> str:
        return self.label or str(self._code.__name__).strip("<>")

    def record(self) -> str:
        """What a saved file holds of it: a digest of its source file and weights, and no name."""
        parts: list[Any] = [str(self)]
        with suppress(TypeError, OSError):
            parts.append(Path(inspect.getfile(self._code)).read_bytes().hex())
        if isinstance(self.function, nn.Module):
            parts += [in_precision(x, COMPLEX) for x in self.function.parameters()]
        return f"sha256:{digest(*parts)}"


# One of the package's estimators by name, or the user's.
Choice = str | Own


def as_choice(value: Any) -> Choice | None:
    """From the setting ``estimator``."""
    return Own(value) if callable(value) else value


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(
            function.forward if isinstance(function, nn.Module) else function
        )
    except (TypeError, ValueError):
        # Compiled functions may not say.
        return []
    return list(signature.parameters.values())


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Otherwise dropout would add to its error, and scoring would move its batch norms."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes:
            part.training = mode


def _origin(error: BaseException) -> str:
    """The innermost line of the user's own code."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [x for x in frames if not _LIBRARIES.intersection(Path(x.filename).parts[:-1])]
    return f" at {Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""


class OwnEstimator:
    """Calls the function on readings in the user's own axes, and checks what it returns."""

    def __init__(self, known: Problem, own: Own) -> None:
        self.known, self._name, self._function = known, str(own), own.function
        noise = known.noise and known.noise * known.assumed.unit**2
        snr_db = None if noise is None else round(-10 * math.log10(noise), 9) + 0.0
        self._told = dict(zip(_TOLD, (snr_db, known.assumed.paths, known.surface), strict=True))
        parameters = _parameters(own.function)
        bound = own.function.keywords if isinstance(own.function, partial) else {}
        self._keywords = {
            p.name: self._told[p.name]
            for p in parameters
            if p.name in _TOLD
            and p.name not in bound
            and (self._told[p.name] is not None or p.default is p.empty)
        }
        # A network's forward often takes y alone.
        others = [p for p in parameters if p.name not in _TOLD]
        self._takes_W = len(others) != 1 or others[0].kind is inspect.Parameter.VAR_POSITIONAL

    def _fault(self, what: str, y: Tensor) -> InputError:
        told = ", ".join(f"{name}={x}" for name, x in self._told.items() if name != "surface")
        return InputError(
            f"your estimator {self._name} {what}; mend it for y of shape {tuple(y.shape)} and W of "
            f"shape {tuple(self.known.W.shape)}, with {told}"
        )

    def _called(self, y: Tensor, W: Tensor) -> Any:
        function = self._function
        if isinstance(function, nn.Module):
            # A network is float32 as a rule, and would refuse double precision.
            weights = (*function.parameters(), *function.buffers())
            like = next((x for x in weights if x.real.is_floating_point()), y)
            y, W = (in_precision(x, like.dtype).to(like.device) for x in (y, W))
        try:
            return function(*(y, W)[: 1 + self._takes_W], **self._keywords)
        except (Exception, SystemExit) as error:
            text = " ".join(str(error).split())
            what = f"raised {type(error).__name__}{_origin(error)}: {text}"
            raise self._fault(what, y) from error

    def _answer(self, y: Tensor) -> Any:
        """It gets copies that it may change, and autograd, for an optimiser of its own."""
        function, is_training = self._function, torch.is_grad_enabled()
        with torch.inference_mode(False):
            y, W = y.clone(), self.known.W.clone()
            if is_training or not isinstance(function, nn.Module):
                with torch.enable_grad():
                    return self._called(y, W)
            with _evaluating(function), torch.no_grad():
                return self._called(y, W)

    def _checked(self, noun: str, value: Any, shape: tuple[int, ...], y: Tensor) -> Tensor:
        try:
            if isinstance(value, list) and value and isinstance(value[0], Tensor):
                value = torch.stack(value)
            if value is None:
                raise TypeError
            found = value if isinstance(value, Tensor) else torch.tensor(np.array(value, complex))
        except (TypeError, ValueError, RuntimeError):
            what = f"returned {type(value).__name__} as the {noun}, not an array of numbers"
            raise self._fault(what, y) from None
        if found.shape != shape:
            raise self._fault(f"returned a {noun} of shape {tuple(found.shape)}, not {shape}", y)
        found = found if torch.is_grad_enabled() else found.detach()
        found = found.to(y.device, COMPLEX, copy=True).resolve_conj()
        if len(bad := (~power(found).isfinite()).reshape(len(y), -1).any(1).nonzero()):
            what = f"returned NaN or infinity in {len(bad)} {noun}(s), first for y[{int(bad[0])}]"
            raise self._fault(what, y)
        return found

    def _solved(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The channel, and the direct path if it gave one, with an axis of rows."""
        link, unit = self.known.link, self.known.assumed.unit
        y = link.in_cells(link.from_rows(y)) if link else y
        answer, batch = self._answer(unit * y), tuple(y.shape[:-1])
        is_pair = isinstance(answer, tuple) and len(answer) == 2
        channel, direct = answer if is_pair else (answer, None)
        channel = self._checked("channel", channel, (*batch, len(self.known.W)), y)
        direct = None if direct is None else self._checked("direct path", direct, batch, y)

        def rows(x: Tensor) -> Tensor:
            x = x / unit
            return link.to_rows(x.flatten(0, int(link.shares_hop))) if link else x[:, None]

        return rows(channel), None if direct is None else rows(direct[..., None])[..., 0]

    def __call__(self, y: Tensor) -> Fit:
        known, receiver = self.known, self.known.receiver
        is_unread = y.isnan().all(-1, keepdim=True) & (not receiver.hidden_phases)
        solved = self._solved(receiver.likelihood.values(y.masked_fill(is_unread, 0)))
        fit, (elements, pilots) = completed(known, as_rows(y), *solved), known.W.shape
        # Its number of unknowns is not known, so it is held to the test of least squares.
        numbers = receiver.numbers(pilots, pilots), 2 * elements
        return replace(fit, log_false_alarms=trust.log_beta_tail(1 - fit.explained, *numbers))
