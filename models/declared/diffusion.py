"""A discounted payoff on a diffusion, with optional exit and entry."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import ClassVar, TypeAlias

import numpy as np

from ..arrays import Array
from ..contract import LABELS, Answer, Box, Outline
from ..errors import InputError, require_choice
from ..parameters import POSITIVE
from ..quadrature import means
from .declaration import Declaration, by_name, require_distinct
from .functions import Function, Points, Scope, require_everywhere
from .moments import moment_role, moments_of

MAX_STATES = 2
THRESHOLDS = ("exit_threshold", *(f"exit_threshold_{k}" for k in range(1, 5)))


@dataclass(frozen=True)
class Value:
    """An end at which the process stops and v is given."""

    value: Function


@dataclass(frozen=True)
class Slope:
    """An end at which the process reflects and the derivative of v in that state is given."""

    slope: Function


End: TypeAlias = str | Value | Slope


def outline_of(
    box: Box, fields: Sequence[str] = (), moments: Sequence[str] = (), exits: bool = True
) -> Outline:
    """For a diffusion on this box, with these fields and moments of its own."""
    return Outline(
        box=box,
        fields=("v", "g", "g_c", "exits", *fields),
        graded=("v", "g", "g_c"),
        optional=("g", "g_c"),
        shown=("v", "g"),
        scalars=THRESHOLDS if exits and len(box) == 1 else (),
        moments=(*(f"mean_{state}" for state in box), *moments),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Diffusion(Declaration):
    """The problem min(discount v - payoff - A v, v - exit_value) = 0 on a box.

    A is the generator of dx = drift dt + volatility dW, with independent shocks. A state left out
    of `drift` or `volatility` has none. `boundaries` maps a state to its (lower, upper) ends:
    "reflect" (the default), "absorb" (v is the exit value, or zero), `Value(...)` or `Slope(...)`.
    `entry` is the density of entrants per unit of time.

    Each function takes what it needs by name: states, `parameters`, and the quantities in `define`.
    `moments` are means under the stationary density, and may use v too.
    """

    kind: ClassVar[str] = "diffusion"

    states: Mapping[str, tuple[Function, Function]]
    discount: Function
    payoff: Function
    drift: Mapping[str, Function] = field(default_factory=dict)
    volatility: Mapping[str, Function] = field(default_factory=dict)
    exit_value: Function | None = None
    entry: Function | None = None
    boundaries: Mapping[str, tuple[End, End]] = field(default_factory=dict)
    define: Mapping[str, Function] = field(default_factory=dict)
    moments: Mapping[str, Function] = field(default_factory=dict)
    name: str = "diffusion"

    def _resolve(self) -> None:
        for role in ("states", "drift", "volatility", "boundaries", "define", "moments"):
            self._set(**{role: by_name(role, getattr(self, role))})
        for role in ("drift", "volatility", "boundaries"):
            for name in getattr(self, role):
                require_choice(f"state in {role}", name, self.states)
        if not 1 <= len(self.states) <= MAX_STATES:
            raise InputError(
                f"A Diffusion has one or two states (the limit is {MAX_STATES}); "
                f"this one has {len(self.states)}."
            )
        names = {"state": self.states, "parameter": self.parameters, "definition": self.define}
        taken = [*LABELS, *THRESHOLDS, *(f"mean_{state}" for state in self.states)]
        require_distinct(names | {"moment": self.moments}, taken)
        for state in self.box:
            self._check_ends(state)
        POSITIVE.checked("discount", self.discount_rate)
        for role, function in self.functions().items():
            self.scope.add(role, function, self.states)
        for name, function in self.moments.items():
            self.scope.add(moment_role(name), function, self.scope.variables)

    @cached_property
    def scope(self) -> Scope:
        return Scope(super().to_dict(), self.states, ["v"], self.define)

    @cached_property
    def box(self) -> Box:
        """The range of each state at these parameters."""
        return {state: self._range_of(state) for state in self.states}

    @cached_property
    def discount_rate(self) -> float:
        return self.scope.number("discount", self.discount)

    def _range_of(self, state: str) -> tuple[float, float]:
        wanted = f"State '{state}' needs a finite range (low, high) with low < high"
        try:
            first, last = self.states[state]
        except (TypeError, ValueError):
            raise InputError(f"{wanted}.") from None
        low, high = (
            self.scope.number(f"states['{state}'][{side}]", end)
            for side, end in enumerate((first, last))
        )
        if not -math.inf < low < high < math.inf:
            raise InputError(f"{wanted}; it has ({low:g}, {high:g}).")
        return low, high

    def _check_ends(self, state: str) -> None:
        ends = self.boundaries.get(state, ("reflect", "reflect"))
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"boundaries['{state}'] must be a pair: (lower end, upper end).")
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
        """Every function in the equations, by the role under which errors name it."""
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
        """The states on which one of the functions depends."""
        return [state for state in self.states if state in self.scope.needs[role]]

    def call(self, role: str, points: Mapping[str, Array]) -> Array:
        """One of the functions at the points, unchecked."""
        return self.scope.call(role, points)

    def evaluate(self, role: str, points: Points) -> np.ndarray:
        """One of the functions on NumPy points of one shape; a failure names it and the point."""
        values = self.scope.finite(role, points)
        if role == "entry":
            require_everywhere(values >= 0, role, values, points)
        return values

    def on_grid(self, role: str, axes: Sequence[np.ndarray]) -> np.ndarray:
        """One of the functions on a tensor grid."""
        points = np.meshgrid(*axes, indexing="ij")
        return self.evaluate(role, dict(zip(self.states, points, strict=True)))

    def probe(self) -> Points:
        """A few fixed points inside the box, with any value for the unknowns."""
        shares = (np.arange(32) + 0.382) / 32
        found = dict.fromkeys(self.scope.variables, 1 + shares)
        for k, (state, (low, high)) in enumerate(self.box.items()):
            found[state] = low + (high - low) * (shares * 13**k % 1)
        return found

    def to_dict(self) -> dict[str, float]:
        """The parameters; or if there are none, the discount and the ends of the box."""
        numbers = {"discount": self.discount_rate}
        for name, (low, high) in self.box.items():
            numbers |= {f"{name}_min": low, f"{name}_max": high}
        return super().to_dict() or numbers

    @property
    def constants(self) -> list[str]:
        """The definitions that depend on the parameters alone. They are scalars of the result."""
        return [name for name, role in self.scope.definitions.items() if not self.scope.needs[role]]

    @cached_property
    def outline(self) -> Outline:
        fields = [name for name in self.define if name not in self.constants]
        return outline_of(self.box, fields, list(self.moments), self.exit_value is not None)

    @property
    def target_names(self) -> Sequence[str]:
        mass = ["mass"] * (self.entry is not None)
        return [*self.outline.scalars, *mass, *self.outline.moments, *self.constants]

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        if "g" not in answer.fields:
            return {}, []
        given = {name: x for name, x in answer.fields.items() if name in self.scope.variables}
        masses = answer.masses()
        found = moments_of(self.scope, self.moments, answer.axes, masses, given, strict=False)
        return means(answer.axes, masses) | {name: x.mean for name, x in found.items()}, []

    def fingerprint(self) -> dict[str, float]:
        """A weighted mean of each function on fixed points, and the kind of each end."""
        points, found = self.probe(), dict[str, float]()
        places = dict.fromkeys(self.scope.bound, points)
        for state, side in product(self.states, (0, 1)):
            # An end's function may be written for that place alone.
            on_end = {name: x[:1] for name, x in points.items()}
            places[self.end_role(state, side)] = on_end | {state: np.array([self.box[state][side]])}
            found[f"{state} stops at end {side}"] = float(isinstance(self.end(state, side), Value))
        for role, at in places.items():
            values = self.scope.evaluate(role, at)
            weighted = np.where(np.isfinite(values), values, 0) * np.linspace(1, 2, values.size)
            found[role] = float(f"{weighted.mean():.9g}")
        return found
