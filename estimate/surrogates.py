"""Estimation with a surrogate, whose moments and slopes take no solve."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..models import InputError, MacropinnWarning, Model, NotConverged
from ..models.errors import listed
from ..problem import fingerprint
from .problem import Problem
from .targets import Targets


def opened(given: Any, model: Model) -> Any:
    """A `pinn.Surrogate` of this very model, from itself or from its checkpoint."""
    from .. import pinn

    found = pinn.load(given, model, as_stored=True) if isinstance(given, str | Path) else given
    if not isinstance(found, pinn.Surrogate):
        raise InputError(
            "The surrogate must come from pinn.surrogate, or be a checkpoint that was trained with "
            "--over."
        )
    own, ours = found.recipe.model, model.to_dict()
    held = {k: x for k, x in own.to_dict().items() if k not in found.over}
    if own.to_dict().keys() != ours.keys() or own.outline.states != model.outline.states:
        raise InputError(f"The surrogate is of {own.name}, which is another model.")
    if others := {name: x for name, x in held.items() if ours[name] != x}:
        raise InputError(
            f"The surrogate was trained with {listed(others)}, but this model has "
            f"{listed({name: ours[name] for name in others})}. Give the same values."
        )
    if edits := fingerprint.differences(model.replace(**own.to_dict()), own):
        raise InputError(f"The surrogate is of another model: they differ in {', '.join(edits)}.")
    return found


class SurrogateProblem(Problem):
    """The free parameters stay within the surrogate's ranges."""

    def __init__(
        self,
        model: Model,
        free: Sequence[str],
        targets: Targets,
        bounds: Mapping[str, tuple[float, float]],
        surrogate: Any,
    ) -> None:
        super().__init__(model, free, targets, bounds)
        self.surrogate, over = surrogate, surrogate.over
        if others := [name for name in self.names if name not in over]:
            raise InputError(
                f"The surrogate is over {', '.join(over)}, so it cannot estimate {others[0]}."
            )
        for name in self.names:
            low, high = self.given_bounds.get(name, over[name])
            self.given_bounds[name] = max(low, over[name][0]), min(high, over[name][1])
            if not np.less(*self.given_bounds[name]):
                raise InputError(f"The bounds on {name} are outside the surrogate's range.")
        self.low, self.high = np.transpose([self.given_bounds[name] for name in self.names])
        self.fixed = {k: x for k, x in model.to_dict().items() if k in over and k not in self.names}
        known = self._scalars(self.low)
        if missing := [name for name in targets.values if name not in known]:
            raise InputError(f"The surrogate has no {missing[0]}: none of its trainings gave one.")

    def _scalars(self, values: np.ndarray, with_errors: bool = False) -> dict[str, np.ndarray]:
        given = self.fixed | self.named(values.clip(self.low, self.high))
        return dict(self.surrogate.scalars(with_errors, **given))

    def moments(self, values: np.ndarray, rough: bool = False) -> np.ndarray:
        found = self._scalars(values)
        return np.array([found[name] for name in self.targets.values])

    def jacobian(self, values: np.ndarray, centre: np.ndarray, rough: bool = False) -> np.ndarray:
        found = self._scalars(values)
        return np.array([[found[f"{x}_{k}"] for k in self.names] for x in self.targets.values])

    def moment_errors(self, values: np.ndarray) -> np.ndarray:
        found = self._scalars(values, with_errors=True)
        return np.array([found[f"{name}_uncertainty"] for name in self.targets.values])

    def why_unsolved(self) -> str:
        return "The surrogate has no solution at or near the start."

    def solution(self, values: np.ndarray) -> xr.Dataset:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MacropinnWarning)
            try:
                found: xr.Dataset = self.surrogate.at(**self.fixed, **self.named(values))
            except NotConverged as error:
                if (found := error.result) is None:
                    raise
        return found
