"""The ranges of a surrogate's parameters, as a unit cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models import InputError, Model
from ...models.contract import require_parameters
from ...models.errors import listed, require_choice

MOST_PARAMETERS = 6
WIDE = 20.0
"""A positive range whose ends are further apart than this factor is covered evenly in logs."""
ROUNDING = 1e-12
"""Of a range: a point so far outside it is on its end."""


def by_own_names(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """With each alias replaced by its parameter's name. It refuses any other name."""
    model.refuse_outcomes(given)
    names = {x: name for name, each in model.parameter_table.items() for x in each.aliases}
    found = {names.get(name, name): x for name, x in given.items()}
    for name in found:
        require_choice(f"{model.name} parameter", name, model.parameter_table)
    if len(found) < len(given):
        raise InputError("A parameter is given twice, under its name and under an alias.")
    return found


def _ends(name: str, given: Any, model: Model, free: list[str]) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        raise InputError(f"The range of {name} must be two numbers, not {given!r}.") from None
    if not -np.inf < low < high < np.inf:
        raise InputError(f"The range of {name} must be finite and rise; it is ({low:g}, {high:g}).")
    allowed = model.range_among(name, free)
    if low < allowed.low or high > allowed.high:
        raise InputError(
            f"The range ({low:g}, {high:g}) of {name} goes beyond what the model allows, "
            f"from {allowed.low:g} to {allowed.high:g}."
        )
    return low, high


class Ranges:
    def __init__(self, model: Model, over: Mapping[str, Any]) -> None:
        require_parameters(model, "A surrogate")
        if not (isinstance(over, Mapping) and 1 <= len(over) <= MOST_PARAMETERS):
            raise InputError(
                f"A surrogate is over one to {MOST_PARAMETERS} parameters. Give their ranges, as "
                "in over={'gamma': (1.5, 4)}."
            )
        given = by_own_names(model, over)
        self.names = list(given)
        self.ends = {name: _ends(name, x, model, self.names) for name, x in given.items()}
        self.low, self.high = np.transpose(list(self.ends.values()))
        self.in_logs = (self.low > 0) & (self.high > WIDE * self.low)
        self.origin = self._scaled(self.low)
        self.spans = self._scaled(self.high) - self.origin

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.in_logs, np.log(np.where(self.in_logs, values, 1)), values)

    def shares(self, values: np.ndarray) -> np.ndarray:
        """From values of the parameters, along the last axis. It refuses any outside the ranges."""
        slack = ROUNDING * (self.high - self.low)
        is_outside = ~((values >= self.low - slack) & (values <= self.high + slack))
        if is_outside.any():
            *_, k = place = tuple(np.argwhere(is_outside)[0])
            raise InputError(
                f"{self.names[k]} = {values[place]:g} is outside the trained range "
                f"[{self.low[k]:g}, {self.high[k]:g}]."
            )
        return (self._scaled(values.clip(self.low, self.high)) - self.origin) / self.spans

    def values(self, shares: np.ndarray) -> np.ndarray:
        scaled = self.origin + shares * self.spans
        found = np.where(self.in_logs, np.exp(scaled * self.in_logs), scaled)
        return np.where(shares <= 0, self.low, np.where(shares >= 1, self.high, found))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of each share in its parameter."""
        return 1 / self.spans / np.where(self.in_logs, values, 1)

    def named(self, shares: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.values(shares).tolist(), strict=True))

    def listed(self, shares: np.ndarray) -> str:
        return listed(self.named(shares))
