"""The parts of a `Diffusion`, as solvers read them: states, ends and functions by role."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from ..arrays import Array
from ..contract import MOST_ON_A_GRID, Box
from ..errors import InputError
from ..parameters import NON_NEGATIVE
from ..quadrature import Discrete
from . import cuts, jumps
from .declaration import Declaration
from .functions import Function, Points, Scope, derivative_names, require_everywhere
from .parts import (
    Component,
    Control,
    End,
    Impulse,
    Jump,
    Point,
    Push,
    Regimes,
    Slope,
    Statistic,
    Value,
    Vector,
)
from .ranges import CORRELATION_LIMITS, correlations_of, interval_of, range_of
from .regimes import Switch, reachable, resolved

TERMINAL = "terminal"
"""The role of v at a finite horizon, in the scope of a `Transition`'s agents."""


PROBE_SHARES = (np.arange(32) + 0.382) / 32
"""Of a range. Stored fingerprints are means over these points, so they must not change."""


def probe_of(focus: Box, regimes: Mapping[str, Discrete]) -> dict[str, np.ndarray]:
    """A few fixed points of the states, inside the focus and in every regime."""
    points = {
        state: low + (high - low) * (PROBE_SHARES * (1 + 12 * k) % 1)
        for k, (state, (low, high)) in enumerate(focus.items())
    }
    return points | {k: np.resize(np.array(x), PROBE_SHARES.size) for k, x in regimes.items()}


def atom_name(state: str, side: int) -> str:
    return f"mass_at_{state}_{('min', 'max')[side]}"


def placed(at: Mapping[str, float], box: Box, regimes: Mapping[str, Discrete]) -> dict[str, float]:
    """A point of entry, which must lie in the box, with each regime at its exact value."""
    for state, (low, high) in box.items():
        if not low <= at[state] <= high:
            raise InputError(
                f"The entry at {state} = {at[state]:g} is outside [{low:g}, {high:g}]."
            )
    exact = dict(at)
    for state, values in ((k, x) for k, x in regimes.items() if k in at):
        if not (same := np.abs(values - at[state]) <= 1e-9 * abs(at[state])).any():
            raise InputError(f"The entry at {state} = {at[state]:g} is in none of its regimes.")
        exact[state] = float(values[same][0])
    return exact


@dataclass(frozen=True, kw_only=True, eq=False)
class Structure(Declaration):
    states: Mapping[str, tuple[Function, Function] | Regimes | Vector | Component]
    discount: Function
    payoff: Function
    drift: Mapping[str, Function] = field(default_factory=dict)
    volatility: Mapping[str, Function] = field(default_factory=dict)
    exit_value: Function | None = None
    entry: Function | Point | Sequence[Function | Point] | None = None
    boundaries: Mapping[str, tuple[End, End]] = field(default_factory=dict)
    define: Mapping[str, Function] = field(default_factory=dict)
    moments: Mapping[str, Function | Statistic] = field(default_factory=dict)
    name: str = "diffusion"
    controls: Mapping[str, Control] = field(default_factory=dict)
    correlation: Mapping[tuple[str, str], Function] = field(default_factory=dict)
    death: Function | None = None
    focus: Mapping[str, tuple[Function, Function]] = field(default_factory=dict)
    jumps: Mapping[str, Jump | Impulse | Push] = field(default_factory=dict)
    cut_depth: float = field(default=1.0, repr=False)
    """How far out an infinite range is cut, over the usual."""
    cut_horizon: float = field(default=math.inf, repr=False)
    """How long paths have to reach a cut."""

    @cached_property
    def vectors(self) -> dict[str, list[str]]:
        """The states of each `Vector`."""
        found: dict[str, list[str]] = {}
        for state, x in self.states.items():
            if isinstance(x, Component):
                found.setdefault(x.vector, []).append(state)
        return found

    def key_of(self, state: str, entries: Mapping[str, Any]) -> str:
        """The key under which one of the declaration's dicts speaks of a state."""
        declared = self.states[state]
        return state if state in entries or not isinstance(declared, Component) else declared.vector

    @property
    def fits_a_grid(self) -> bool:
        return len(self.continuous) <= MOST_ON_A_GRID

    @cached_property
    def continuous(self) -> list[str]:
        return [name for name, x in self.states.items() if not isinstance(x, Regimes)]

    @cached_property
    def dimensions(self) -> list[str]:
        """The states in the order in which solvers hold them: regimes come last."""
        return [*self.continuous, *(x for x in self.states if x not in self.continuous)]

    @property
    def ends(self) -> list[tuple[str, int]]:
        return list(product(self.continuous, (0, 1)))

    @cached_property
    def derivatives(self) -> dict[str, tuple[int, ...]]:
        """The axes along which each of v's derivatives is taken, by its name."""
        lone = [x for x in self.continuous if not isinstance(self.states[x], Component)]
        paired = [self.continuous[k] for pair in self.pairs for k in pair]
        names = derivative_names(self.continuous, None if self.fits_a_grid else {*lone, *paired})
        return {k: x for k, x in names.items() if k not in self.states}

    @cached_property
    def pairs(self) -> dict[tuple[int, int], str]:
        """The role of each correlation, by the places of its two states."""
        names = self.continuous
        return {
            (i, j): "correlation" + f"['{names[i]}', '{names[j]}']" * (len(names) > 2)
            for i, j in correlations_of(self.correlation, names)
        }

    @cached_property
    def stacks(self) -> dict[str, list[str]]:
        """Each vector, and v's first and second derivatives in its states."""
        return {
            f"{'v_' * bool(order)}{name * max(order, 1)}": [
                f"{'v_' * bool(order)}{x * max(order, 1)}" for x in states
            ]
            for name, states in self.vectors.items()
            for order in range(3)
        }

    @cached_property
    def at_jumps(self) -> list[str]:
        """The draws and the choices, which have values only at the moment of a jump."""
        return list(dict.fromkeys(x for own in self.jumps.values() for x in jumps.variables(own)))

    def jumps_along(self, state: str) -> bool:
        """Whether any of the `jumps` changes a state."""
        return any(state in jumps.moves(x) for x in self.jumps.values())

    @cached_property
    def scope(self) -> Scope:
        unknowns = ["v", *self.controls, *self.derivatives, *self.at_jumps]
        return Scope(Declaration.to_dict(self), self.states, unknowns, self.define, self.stacks)

    @cached_property
    def extent(self) -> Box:
        """The range of each continuous state at these parameters. It may be infinite."""
        found = {}
        for state in self.continuous:
            ends = x.ends if isinstance(x := self.states[state], Component) else x
            found[state] = low, high = range_of(self.scope, state, ends, {}, finite=False)
            if high - low == math.inf and (key := self.key_of(state, self.focus)) not in self.focus:
                raise InputError(
                    f"State '{key}' needs a finite range, or else a focus that says where answers "
                    f"are wanted: focus={{'{key}': (low, high)}}. It has ({low:g}, {high:g})."
                )
        return found

    @cached_property
    def focus_box(self) -> Box:
        """Where answers are wanted, and errors are measured."""
        found = dict(self.extent)
        for state, (low, high) in self.extent.items():
            if (key := self.key_of(state, self.focus)) in self.focus:
                role = f"focus['{key}']"
                found[state] = a, b = interval_of(self.scope, role, role, self.focus[key], {}, True)
                if a < low or b > high:
                    raise InputError(
                        f"{role} is ({a:g}, {b:g}), which leaves the range ({low:g}, {high:g})."
                    )
        return found

    def is_infinite(self, state: str, side: int) -> bool:
        return math.isinf(self.extent[state][side])

    @cached_property
    def _far_zeros(self) -> list[tuple[str, int]]:
        """The ends of half lines at a zero that is as far off as infinity, as it is in logs."""
        return [
            (state, side)
            for state, side in self.ends
            if not self.extent[state][side] and self.is_infinite(state, 1 - side)
            if self.focus_box[state][side]
            if self._written_end(state, side) in ("reflect", "constrain")
            if cuts.is_singular_at_zero(self, state)
        ]

    def is_cut(self, state: str, side: int) -> bool:
        return self.is_infinite(state, side) or (state, side) in self._far_zeros

    @cached_property
    def cut_ends(self) -> list[tuple[str, int]]:
        return [end for end in self.ends if self.is_cut(*end)]

    @cached_property
    def _cuts(self) -> dict[tuple[str, int], cuts.Cut]:
        found = {end: cuts.cut_of(self, *end) for end in self.cut_ends if self.fits_a_grid}
        for (role, point), (state, side) in product(self.entry_points.items(), found):
            if isinstance(point.at, Mapping) and state in point.at:
                at = self.scope.once(f"{role}.at['{state}']", point.at[state])
                found[state, side] = cuts.beyond_entry(self, state, side, found[state, side], at)
        return found

    @property
    def escapes(self) -> str | None:
        """Why there is no stationary density, if a state is seen to wander off for good."""
        chosen = [x for x in self.jumps.values() if not jumps.is_given(x)]
        held = {state for x in chosen for state in jumps.moves(x)}
        lost = [
            state for (state, _), cut in self._cuts.items() if cut.escapes and state not in held
        ]
        return cuts.escape(lost[0]) if lost else None

    @cached_property
    def box(self) -> Box:
        """The ranges on which a grid or a network works: an infinite one is cut far out."""

        def wall(state: str, side: int) -> float:
            if cut := self._cuts.get((state, side)):
                return cut.at
            return (self.focus_box if self.is_cut(state, side) else self.extent)[state][side]

        return {state: (wall(state, 0), wall(state, 1)) for state in self.continuous}

    def cut_at(self, depth: float) -> Self:
        """With any infinite range cut this many times as far out as usual."""
        return self.copy_with(cut_depth=depth)

    @cached_property
    def _resolved_regimes(self) -> dict[str, tuple[Discrete, list[Switch]]]:
        jumping = {k: x for k, x in self.states.items() if isinstance(x, Regimes)}
        return {state: resolved(self.scope, state, x) for state, x in jumping.items()}

    @property
    def regimes(self) -> dict[str, Discrete]:
        """The values of each state that has regimes, in increasing order."""
        return {state: values for state, (values, _) in self._resolved_regimes.items()}

    def regime_at(self, points: Points) -> np.ndarray:
        """The number of each point's regime, among all combinations."""
        found = np.zeros(points[self.continuous[0]].size, int)
        for state, values in self.regimes.items():
            if not (same := np.isclose(points[state][:, None], values, 1e-6, 0)).any(axis=1).all():
                raise InputError(
                    f"{state} takes only the values {', '.join(f'{x:g}' for x in values)}."
                )
            found = found * values.size + same.argmax(axis=1)
        return found

    @cached_property
    def switches(self) -> list[Switch]:
        return [x for _, switches in self._resolved_regimes.values() for x in switches]

    def leads(self, state: str) -> np.ndarray:
        """Whether the row's regime can lead to the column's. A rate that varies may be positive."""
        if self.jumps_along(state):
            return np.ones((self.regimes[state].size,) * 2, bool)
        own = (x for x in self.switches if x.state == state)
        possible = [x for x in own if self.scope.needs[x.role] or self.evaluate(x.role, {})]
        return reachable(self.regimes[state].size, [(x.start, x.end) for x in possible])

    @property
    def discount_rate(self) -> float:
        """For a discount that is one number."""
        return float(self.scope.evaluate("discount", {}))

    def declared_end(self, state: str, side: int) -> End:
        """The lower (0) or upper (1) end of a state, as the user wrote it or as it is cut."""
        if self.is_cut(state, side):
            return self._cuts[state, side].end if self.fits_a_grid else Slope(0.0)
        return self._written_end(state, side)

    def _written_end(self, state: str, side: int) -> End:
        return self.boundaries.get(self.key_of(state, self.boundaries), ("reflect",) * 2)[side]

    def constrains(self, state: str, side: int) -> bool:
        return self.declared_end(state, side) == "constrain"

    def end(self, state: str, side: int) -> Value | Slope:
        """The condition at an end. Nothing pushes against a constraint, so any slope does."""
        end = self.declared_end(state, side)
        if isinstance(end, Value | Slope):
            return end
        if end == "absorb":
            return Value(0.0 if self.exit_value is None else self.exit_value)
        return Slope(0.0)

    @property
    def absorbs(self) -> bool:
        """Whether the process stops at some end."""
        return any(isinstance(self.end(*end), Value) for end in self.ends)

    @property
    def leaves(self) -> bool:
        """Whether agents have a way out: an end that stops, exit or death."""
        return self.absorbs or self.death is not None or self.exit_value is not None

    @staticmethod
    def end_role(state: str, side: int) -> str:
        return f"boundaries['{state}'][{side}]"

    @cached_property
    def entries(self) -> dict[str, Function | Point]:
        if isinstance(self.entry, Sequence) and not isinstance(self.entry, str):
            return {f"entry[{k}]": x for k, x in enumerate(self.entry)}
        return {} if self.entry is None else {"entry": self.entry}

    @property
    def entry_points(self) -> dict[str, Point]:
        """By role."""
        return {role: x for role, x in self.entries.items() if isinstance(x, Point)}

    @property
    def entry_densities(self) -> dict[str, Function]:
        """By role."""
        return {role: x for role, x in self.entries.items() if not isinstance(x, Point)}

    def inner_functions(self) -> dict[str, Function]:
        """Those that hold inside the box, but for the discount, by the role that errors name."""
        roles = {"exit_value": self.exit_value, "death": self.death}
        pairs = correlations_of(self.correlation, self.continuous)
        roles |= {self.pairs[pair]: function for pair, function in pairs.items()}
        roles |= self.entry_densities
        found = {"payoff": self.payoff} | {k: f for k, f in roles.items() if f is not None}
        for state, kind in product(self.continuous, ("drift", "volatility")):
            given = getattr(self, kind)
            found[f"{kind}['{state}']"] = given.get(self.key_of(state, given), 0.0)
        return found

    def end_function(self, state: str, side: int) -> Function:
        return end.value if isinstance(end := self.end(state, side), Value) else end.slope

    def functions(self) -> dict[str, Function]:
        """Every function in the equations but the discount."""
        ends = {self.end_role(*end): self.end_function(*end) for end in self.ends}
        return self.inner_functions() | ends | {x.role: x.rate for x in self.switches}

    def entry_point(self, role: str = "entry") -> tuple[dict[str, float], float]:
        """The place and the rate of one `Point`. The place may leave out regimes."""
        roles = {x: f"{role}.at['{x}']" for x in self.dimensions}
        at = {k: float(self.scope.finite(x, {})) for k, x in roles.items() if x in self.scope.bound}
        rate = float(self.scope.evaluate(f"{role}.rate", {}))
        return placed(at, self.box, self.regimes), NON_NEGATIVE.checked(f"{role}.rate", rate)

    def arguments(self, role: str) -> list[str]:
        """The continuous states on which one of the functions depends."""
        return [state for state in self.continuous if state in self.scope.needs[role]]

    def is_steered(self, role: str) -> bool:
        """Whether one of the functions depends on a control."""
        return not self.scope.needs[role].isdisjoint(self.controls)

    def is_still(self, state: str) -> bool:
        """Whether a state's volatility is the number zero."""
        role = f"volatility['{state}']"
        return not (self.scope.needs[role] or self.scope.evaluate(role, {}))

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has independent shocks, one positive discount, and no choice but exit."""
        needs = self.scope.needs
        return not (
            self.controls
            or self.regimes
            or self.jumps
            or self.correlation
            or self.death is not None
            or self.entry_points
            or needs["discount"]
            or not self.discount_rate
            or any(self.constrains(*x) or "v" in needs[self.end_role(*x)] for x in self.ends)
        )

    @cached_property
    def atoms(self) -> dict[str, tuple[str, int]]:
        """The ends on which mass may sit, by the name of the scalar that reports it."""
        return {
            atom_name(state, side): (state, side)
            for state, side in self.ends
            if self.constrains(state, side)
            or (self.is_still(state) and isinstance(self.end(state, side), Slope))
            if not self.is_cut(state, side)
        }

    def at(self, values: Mapping[str, float], moves_regimes: bool = False) -> Self:
        """A quick, unchecked copy at other values of parameters that do not move the box."""
        copy, table = object.__new__(type(self)), dict(self.parameter_table)
        table |= {name: table[name].at(name, x) for name, x in values.items()}
        copy._set(**vars(self) | {"parameters": table, "_table": table})
        copy._set(scope=self.scope.at(values))
        for stale in ["_record", *["_resolved_regimes"] * moves_regimes]:
            vars(copy).pop(stale, None)
        return copy

    def call(self, role: str, points: Mapping[str, Array]) -> Array:
        """One of the functions at the points, unchecked."""
        return self.scope.call(role, points)

    def evaluate(self, role: str, points: Points) -> np.ndarray:
        """One of the functions on NumPy points of one shape; a failure names it and the point."""
        return self.checked(role, self.scope.finite(role, points), points)

    def checked(self, role: str, values: np.ndarray, points: Points) -> np.ndarray:
        """A function's values, unless they are impossible for its role."""
        if role in self.entry_densities:
            require_everywhere(values >= 0, role, values, points)
        elif role == "death" or ".rates[" in role:
            require_everywhere(values >= 0, role, values, points, "A rate cannot be negative.")
        elif role.startswith("correlation"):
            require_everywhere(np.abs(values) <= 1, role, values, points, CORRELATION_LIMITS)
        return values

    def on_grid(self, role: str, axes: Sequence[np.ndarray]) -> np.ndarray:
        """One of the functions on a tensor grid."""
        points = np.meshgrid(*axes, indexing="ij")
        return self.evaluate(role, dict(zip(self.dimensions, points, strict=True)))

    def probe(self) -> Points:
        """A few fixed points inside the box, with any value for the unknowns."""
        unknowns = dict.fromkeys(self.scope.variables, 1 + PROBE_SHARES)
        return unknowns | probe_of(self.focus_box, self.regimes)
