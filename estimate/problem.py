"""An estimation problem: which parameters are free, within what bounds, to match what."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from .. import fd
from ..data import datasets
from ..data.named_values import by_valid_name
from ..models import InputError, MacropinnWarning, Model, SolveError
from ..models.contract import Answer
from .targets import Targets

REACH = 100.0
"""A parameter with no bound of its own may grow to this many times its size."""


@dataclass
class Trial:
    """One search from one start."""

    start: dict[str, float]
    path: np.ndarray
    """Rows of parameter values; the last is the estimate."""
    moments: np.ndarray
    """At the estimate, by the trial's own method. NaN if it found no solution."""
    failure: str = ""
    solution: xr.Dataset | None = field(default=None, repr=False)


def _natural_bounds(
    model: Model, name: str, free: Sequence[str], size: float
) -> tuple[float, float]:
    """The parameter's range, cut by the fixed parameters that it must stay above or below."""
    allowed = model.range_among(name, free)
    low, high = max(allowed.low, -REACH * size), min(allowed.high, REACH * size)
    return low + 1e-6 * size, high - 1e-6 * size


class Problem:
    def __init__(
        self,
        model: Model,
        free: Sequence[str],
        targets: Targets,
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        kind = f"{model.name} parameter"
        model.refuse_outcomes(free)
        self.names = list(by_valid_name(dict.fromkeys(free), model.to_dict(), kind, "free"))
        if len(self.names) < len(free) or not free:
            raise InputError("Name each free parameter once, with commas between.")
        if len(targets.values) < len(free):
            raise InputError(
                f"Fewer moments ({len(targets.values)}) than unknowns ({len(free)}): they "
                "cannot be identified. Add targets, or free fewer parameters."
            )
        self.model, self.targets, self.resolution = model, targets, fd.resolution(model)
        self.given_bounds = by_valid_name(dict(bounds), self.names, "free parameter", "bounds")
        self.sizes = np.array(list(map(model.typical_size, self.names)))
        limits = []
        for name, size in zip(self.names, self.sizes, strict=True):
            if math.isinf(size):
                raise InputError(f"{name} is free, so it needs a finite value to start from.")
            low, high = _natural_bounds(model, name, self.names, size)
            wanted = self.given_bounds.get(name, (low, high))
            limits.append((max(wanted[0], low), min(wanted[1], high)))
            if not limits[-1][0] < limits[-1][1]:
                raise InputError(
                    f"The bounds on {name} must rise, and overlap its range ({low:g}, {high:g})."
                )
        self.low, self.high = np.array(limits).T
        self._solved: dict[tuple[float, ...], dict[str, float]] = {}

    def named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, map(float, values), strict=True))

    def failed_trial(self, start: np.ndarray, reason: str) -> Trial:
        return Trial(
            self.named(start), np.array([start]), np.full(len(self.targets.values), np.nan), reason
        )

    def model_at(self, values: np.ndarray) -> Model:
        return self.model.replace(**self.named(values))

    def start(self, stated: Mapping[str, float]) -> np.ndarray:
        """A start from values for some of the free parameters; the rest are the model's."""
        stated = by_valid_name(dict(stated), self.names, "free parameter", "start")
        values = np.array([self.model.replace(**stated).to_dict()[name] for name in self.names])
        for name, value, low, high in zip(self.names, values, self.low, self.high, strict=True):
            if name in stated and not low - 1e-5 * abs(high) <= value <= high + 1e-5 * abs(high):
                raise InputError(
                    f"The start {name} = {value:g} is outside its bounds ({low:g}, {high:g})."
                )
        return values.clip(self.low, self.high)

    def search_box(self) -> tuple[np.ndarray, np.ndarray]:
        """Where starts are drawn: within given bounds, else within half the model's value."""
        centre, given = self.start({}), np.isin(self.names, list(self.given_bounds))
        reach = np.where(given, np.inf, self.sizes / 2)
        return np.maximum(centre - reach, self.low), np.minimum(centre + reach, self.high)

    def safer_start(self, values: np.ndarray) -> np.ndarray:
        return np.clip(
            list(self.model.safer_start(self.named(values)).values()), self.low, self.high
        )

    def moments(self, values: np.ndarray, rough: bool = False) -> np.ndarray:
        """The classical moments; NaN where there is no equilibrium, or no density."""
        if (key := (*values, rough)) not in self._solved:
            self._solved[key] = {}
            with suppress(SolveError, InputError):
                self._solved[key] = fd.scalars(self.model_at(values), rough, self._nearest(values))
        return np.array([self._solved[key].get(name, np.nan) for name in self.targets.values])

    def moment_errors(self, values: np.ndarray) -> np.ndarray | None:
        """Bounds on the errors of `moments`, where those are large enough to count."""
        return None

    def why_unsolved(self) -> str:
        """A fault in the model's own functions is raised, since no other start would mend it."""
        with suppress(SolveError):
            found = fd.scalars(self.model_at(self.start({})), rough=True)
            if missing := [name for name in self.targets.values if name not in found]:
                return f"The solutions at and near the start have no {', '.join(missing)}."
        return "There is no equilibrium at or near the start."

    def solution(self, values: np.ndarray) -> xr.Dataset:
        """The one whose scalars `moments` gives; empty, with the reason, if there is none."""
        model = self.model_at(values)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MacropinnWarning)
                return fd.solve(model, **fd.api.options_of_scalars(model))
        except SolveError as error:
            return datasets.warn_in(datasets.assemble(model, Answer({}, {}, {})), str(error))

    @property
    def is_calibration(self) -> bool:
        """Whether there are as many targets as free parameters."""
        return len(self.targets.values) == len(self.names)

    def _nearest(self, values: np.ndarray) -> dict[str, float] | None:
        """In a calibration, the scalars of the nearest solution so far."""
        known = [key for key, found in self._solved.items() if found and self.is_calibration]
        distances = [np.abs((x[:-1] - values) / self.sizes).max() for x in known]
        return self._solved[known[np.argmin(distances)]] if known else None

    def jacobian(self, values: np.ndarray, centre: np.ndarray, rough: bool = False) -> np.ndarray:
        """d moments / d parameters: central differences, or one-sided beside an edge."""
        columns, steps = [], self.resolution.step * (2 if rough else 1) * self.scales(values)
        for move, step in zip(np.diag(steps), steps, strict=True):
            slopes = [
                (self.moments(values + side * move, rough) - centre) * side / step
                for side in (1, -1)
            ]
            finite = [slope for slope in slopes if np.isfinite(slope).all()]
            columns.append(np.mean(finite, axis=0) if finite else np.zeros_like(centre))
        return np.array(columns).T

    def scales(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(values), self.sizes / 20)

    def are_apart(self, one: np.ndarray, other: np.ndarray) -> bool:
        return bool((np.abs(one - other) > 0.05 * self.scales(one)).any())

    def relative_gaps(self, moments: np.ndarray) -> np.ndarray:
        return (moments - self.targets.vector) / self.targets.sizes

    def whitening(self) -> np.ndarray:
        """GMM's, scaled so that residuals are about as large as relative gaps.

        With as many moments as unknowns the weights do not move the estimate, so they are equal.
        """
        sizes = self.targets.sizes
        if self.is_calibration:
            return np.diag(1 / sizes)
        weights = self.targets.whitening()
        return weights / np.linalg.norm(weights * sizes, 2)

    def misfit(self, moments: np.ndarray) -> float:
        distance = float(np.linalg.norm(self.whitening() @ (moments - self.targets.vector)))
        return distance if np.isfinite(distance) else np.inf
