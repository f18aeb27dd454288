"""A model of the user's own: a discounted payoff on a diffusion, with optional exit and entry."""

import inspect
import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, ClassVar, TypeAlias

import numpy as np

from .arrays import Array, on_numpy
from .errors import InputError, require_choice

MAX_STATES = 2
RESERVED_NAMES = ("v", "g", "g_c", "exits", "mass", "step", "loss", "exit_threshold")

ONLY_EXIT = (
    "There is no stationary density: mass leaves by exit or absorption and none enters. "
    "Give entry= to have one."
)
ONLY_ENTRY = "There is no stationary density: mass enters and none leaves, so it grows for ever."
NEVER_LEAVE = "There is no stationary density: some entrants never leave, so mass grows for ever."
NOBODY_STAYS = "There is no stationary density: nobody enters and stays."
ONE_POINT = "There is no stationary density: all mass collects at one point."

Function: TypeAlias = Callable[..., Array] | float
"""A number, or a function that takes any of the states by name."""


@dataclass(frozen=True)
class Value:
    """An end at which the process stops and v is given."""

    value: Function


@dataclass(frozen=True)
class Slope:
    """An end at which the process reflects and the derivative of v in that state is given."""

    slope: Function


End: TypeAlias = str | Value | Slope


@dataclass(frozen=True, kw_only=True, eq=False)
class Diffusion:
    """The problem min(discount v - payoff - A v, v - exit_value) = 0 on a box.

    A is the generator of dx = drift dt + volatility dW, with independent shocks. A state left out
    of `drift` or `volatility` has none. `boundaries` maps a state to its (lower, upper) ends:
    "reflect" (the default), "absorb" (v is the exit value, or zero), `Value(...)` or `Slope(...)`.
    `entry` is the density of entrants per unit of time.
    """

    name: ClassVar[str] = "diffusion"

    states: Mapping[str, tuple[float, float]]
    discount: float
    payoff: Function
    drift: Mapping[str, Function] = field(default_factory=dict)
    volatility: Mapping[str, Function] = field(default_factory=dict)
    exit_value: Function | None = None
    entry: Function | None = None
    boundaries: Mapping[str, tuple[End, End]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for role in ("states", "drift", "volatility", "boundaries"):
            if not isinstance(getattr(self, role), Mapping):
                raise InputError(f"{role} must be a dict keyed by the names of the states.")
            object.__setattr__(self, role, MappingProxyType(dict(getattr(self, role))))
            for name in getattr(self, role):
                require_choice(f"state in {role}", name, self.states)
        if not 1 <= len(self.states) <= MAX_STATES:
            raise InputError(
                f"A Diffusion has one or two states (the limit is {MAX_STATES}); "
                f"this one has {len(self.states)}."
            )
        if not isinstance(self.discount, int | float) or not 0 < self.discount < math.inf:
            raise InputError(
                f"discount = {self.discount} is out of range: it must lie in (0, inf)."
            )
        for name in self.states:
            self._check_state(name)
        for role in self.functions():
            self.arguments(role)

    def __getstate__(self) -> dict[str, Any]:
        return {k: dict(v) if isinstance(v, Mapping) else v for k, v in self.__dict__.items()}

    def _check_state(self, name: str) -> None:
        if not str(name).isidentifier() or keyword.iskeyword(name) or name in RESERVED_NAMES:
            raise InputError(
                f"'{name}' cannot name a state: use an identifier other than {RESERVED_NAMES}."
            )
        try:
            low, high = self.states[name]
            valid = -math.inf < low < high < math.inf
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"State '{name}' needs a finite range (low, high) with low < high.")
        ends = self.boundaries.get(name, ("reflect", "reflect"))
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"boundaries['{name}'] must be a pair: (lower end, upper end).")
        for end in ends:
            if not isinstance(end, Value | Slope):
                require_choice("kind of end (or use Value or Slope)", end, ("reflect", "absorb"))

    def declared_end(self, state: str, side: int) -> End:
        """The lower (0) or upper (1) end of a state, as the user wrote it."""
        return self.boundaries.get(state, ("reflect", "reflect"))[side]

    def end(self, state: str, side: int) -> Value | Slope:
        """The condition at the lower (0) or upper (1) end of a state."""
        end = self.declared_end(state, side)
        if isinstance(end, Value | Slope):
            return end
        if end == "reflect":
            return Slope(0.0)
        return Value(0.0 if self.exit_value is None else self.exit_value)

    @staticmethod
    def end_role(state: str, side: int) -> str:
        return f"boundaries['{state}'][{side}]"

    def functions(self) -> dict[str, Function]:
        """Every function of the model, by the role under which errors name it."""
        roles: dict[str, Function | None] = {"exit_value": self.exit_value, "entry": self.entry}
        found = {"payoff": self.payoff} | {k: f for k, f in roles.items() if f is not None}
        for state in self.states:
            found[f"drift['{state}']"] = self.drift.get(state, 0.0)
            found[f"volatility['{state}']"] = self.volatility.get(state, 0.0)
            for side in (0, 1):
                end = self.end(state, side)
                found[self.end_role(state, side)] = (
                    end.value if isinstance(end, Value) else end.slope
                )
        return found

    def arguments(self, role: str) -> list[str]:
        """The states that one of the functions asks for."""
        function = self.functions()[role]
        if not callable(function):
            if not isinstance(function, int | float):
                raise InputError(f"{role} must be a number or a function of the states.")
            return []
        try:
            declared = inspect.signature(function).parameters.values()
        except ValueError:
            raise InputError(f"{role} must take the states by name: wrap it in a lambda.") from None
        if any(argument.kind is argument.VAR_KEYWORD for argument in declared):
            return list(self.states)
        for argument in declared:
            if argument.default is argument.empty:
                require_choice(f"state, as an argument of {role},", argument.name, self.states)
        return [argument.name for argument in declared if argument.name in self.states]

    def call(self, role: str, points: Mapping[str, Array]) -> Array:
        """One of the functions at the points, unchecked."""
        function = self.functions()[role]
        if not callable(function):
            return function
        return function(**{name: points[name] for name in self.arguments(role)})

    def evaluate(self, role: str, points: Mapping[str, np.ndarray]) -> np.ndarray:
        """One of the functions on NumPy points of one shape; a failure names it and the point."""
        shape = next(iter(points.values())).shape
        try:
            with np.errstate(all="ignore"):
                values = on_numpy(lambda at: self.call(role, at), points)
        except Exception as error:
            raise InputError(
                f"{role} failed on an array of points starting at {describe_point(points, 0)}: "
                f"{type(error).__name__}: {error}"
            ) from error
        if values.shape not in ((), shape):
            raise InputError(
                f"{role} returned shape {values.shape} for points of shape {shape}, starting at "
                f"{describe_point(points, 0)}. Return one value for each point, or one number."
            )
        values = np.broadcast_to(values, shape)
        bad = ~np.isfinite(values) | ((values < 0) & (role == "entry"))
        if bad.any():
            first = int(np.argmax(bad))
            raise InputError(f"{role} is {values.flat[first]} at {describe_point(points, first)}.")
        return values

    def on_grid(self, role: str, axes: Sequence[np.ndarray]) -> np.ndarray:
        """One of the functions on a tensor grid."""
        points = np.meshgrid(*axes, indexing="ij")
        return self.evaluate(role, dict(zip(self.states, points, strict=True)))

    def to_dict(self) -> dict[str, float]:
        """The numbers that a dataset records; the functions live in the user's file."""
        numbers = {"discount": float(self.discount)}
        for name, (low, high) in self.states.items():
            numbers |= {f"{name}_min": float(low), f"{name}_max": float(high)}
        return numbers


def describe_point(points: Mapping[str, np.ndarray], index: int) -> str:
    return ", ".join(f"{name} = {values.flat[index]:.6g}" for name, values in points.items())
