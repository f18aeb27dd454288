"""The functions of a declaration: what each asks for by name, and calling it with that."""

import copy
import inspect
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import product
from math import prod
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..arrays import Array, on_numpy, real
from ..errors import InputError, require_choice
from .advice import advice_on

Function: TypeAlias = Callable[..., Array] | float
"""A number, or a function that takes what it needs by name."""

Points: TypeAlias = Mapping[str, np.ndarray]

MOST_SHOWN = 12
"""Values, where an error names a point."""


class Term(NamedTuple):
    """An unknown function, or its derivative along some axes."""

    unknown: str
    axes: tuple[int, ...] = ()


def definition_role(name: str) -> str:
    return f"define['{name}']"


def derivative_names(
    states: Sequence[str], mixing: Collection[str] | None = None
) -> dict[str, tuple[int, ...]]:
    """v_x, v_xx, v_xy and v_yx, each with the places of the states that it is taken in.

    If `mixing` is given, only those states have mixed derivatives.
    """
    places = range(len(states))
    mixed = [k for k in places if mixing is None or states[k] in mixing]
    second = sorted({*product(mixed, repeat=2), *((k, k) for k in places)})
    orders = [*second, *((k,) for k in places)]
    return {"v_" + "".join(states[k] for k in axes): axes for axes in orders}


def is_number(value: object) -> bool:
    plain = value[()] if isinstance(value, np.ndarray) and not value.ndim else value
    return isinstance(plain, numbers.Real)


def describe_point(points: Points, index: int) -> str:
    parts = [f"{name} = {values.flat[index]:.6g}" for name, values in points.items()]
    return ", ".join(parts[:MOST_SHOWN] + ["..."] * (len(parts) > MOST_SHOWN))


def _start(points: Points) -> str:
    return f" starting at {describe_point(points, 0)}" if points else ""


def _private(value: Array) -> Array:
    """A copy, so that a function which changes its argument changes nothing else."""
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.clone() if hasattr(value, "clone") else value


def stand_in(place: int, *point: Array) -> Array:
    """Some smooth function, for the unknown at this place in a list, where any will do."""
    return 1.382 + place / 7 + sum(map(np.arctan, point))


class _Callable(np.ndarray):
    """An unknown at some points. Called at others, it gives a stand-in."""

    place: int

    def __call__(self, *point: Array) -> Array:
        return np.asarray(stand_in(self.place, *point))


class _Bound(NamedTuple):
    function: Any
    positional: list[str]
    named: list[str]

    @property
    def arguments(self) -> list[str]:
        return self.positional + self.named


class Scope:
    """Parameters, variables and definitions, and the functions that use them.

    A function is known by its role, which is how errors name it: "payoff", "drift['x']". It is
    given one-dimensional arrays of its own, whatever shape the points have in a solver.
    """

    def __init__(
        self,
        values: Mapping[str, float],
        states: Collection[str],
        unknowns: Collection[str],
        definitions: Mapping[str, Function],
        vectors: Mapping[str, Sequence[str]] = {},
    ) -> None:
        """Each of the `vectors` is a name for several variables, stacked along a last axis."""
        # NumPy's floats give NaN where Python's raise or turn complex.
        self.values = {name: np.float64(x) for name, x in values.items()}
        self.states, self.variables = list(states), [*states, *unknowns]
        self.vectors, self.names = vectors, [*self.variables, *values, *definitions, *vectors]
        self.components: dict[str, tuple[str, int]] = {}
        """For the role of one state of a vector: the role that serves them all, and its place."""
        self.callables: list[str] = []
        """The unknown functions that may be called at another point."""
        self.calling: set[str] = set()
        """The roles that have been seen to do so. Only their traces can be solved."""
        self._is_wide: dict[str, bool] = {}
        self._inputs: dict[str, list[str]] = {}
        self.identity = object()
        """It is shared with the copies at other parameters, which have the same functions."""
        self.definitions = {name: definition_role(name) for name in definitions}
        self.bound = {
            role: self._bind(role, definitions[name], states)
            for name, role in self.definitions.items()
        }
        self.needs: dict[str, set[str]] = {}
        """The variables on which each function depends, also through definitions."""
        uses = {name: self.bound[role].arguments for name, role in self.definitions.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = " needs ".join(error.args[1][::-1])
            raise InputError(f"The definitions go in a circle: {circle}.") from None
        for role in (self.definitions[name] for name in order if name in definitions):
            self.needs[role] = self._needs_of(role)

    def _bind(self, role: str, function: Function, allowed: Collection[str]) -> _Bound:
        if self.vectors and isinstance(function, np.ndarray | list) and np.ndim(function) == 1:
            return _Bound(partial(np.array, function, float), [], [])
        if not callable(function):
            if not is_number(function):
                raise InputError(f"{role} must be a number or a function, not {function!r}.")
            return _Bound(float(function), [], [])
        try:
            declared = inspect.signature(function).parameters.values()
        except ValueError:
            raise InputError(f"{role} must take its arguments by name: use a lambda.") from None
        positional, named = list[str](), list[str]()
        for argument in declared:
            if argument.kind is argument.VAR_KEYWORD:
                offered = [*(x for x in self.states if x in allowed), *self.values]
                named += [name for name in offered if name not in positional + named]
            elif argument.default is argument.empty or argument.name in self.names:
                require_choice(f"name, as an argument of {role},", argument.name, self.names)
                by_place = argument.kind is argument.POSITIONAL_ONLY
                (positional if by_place else named).append(argument.name)
        return _Bound(function, positional, named)

    def _needs_of(self, role: str) -> set[str]:
        found = set(self.bound[role].arguments) & set(self.variables)
        for name in self.vectors.keys() & self.bound[role].arguments:
            found.update(self.vectors[name])
        for name in self.definitions.keys() & self.bound[role].arguments:
            found |= self.needs[self.definitions[name]]
        return found

    def uses(self, role: str) -> set[str]:
        """Every name that a function takes, also through definitions."""
        found = set(self.bound[role].arguments)
        return found.union(
            *(self.uses(self.definitions[x]) for x in found & self.definitions.keys())
        )

    def at(self, values: Mapping[str, float]) -> Self:
        """The same functions at other values of some parameters."""
        other = copy.copy(self)
        other.values = self.values | {name: np.float64(x) for name, x in values.items()}
        return other

    def add(self, role: str, function: Function, allowed: Collection[str]) -> None:
        """Take a function that may depend on the parameters and on these variables."""
        self.bound[role] = self._bind(role, function, allowed)
        self.needs[role] = self._needs_of(role)
        if extra := sorted(self.needs[role] - set(allowed)):
            raise InputError(
                f"{role} depends on {', '.join(extra)}. It may depend on "
                f"{', '.join([*allowed, 'the parameters'])} only."
            )

    def add_component(self, role: str, whole: str, place: int) -> None:
        """Let one state of a vector take its part of a function that was added for them all."""
        self.bound[role], self.needs[role] = self.bound[whole], self.needs[whole]
        self.components[role] = whole, place

    def is_wide(self, role: str) -> bool:
        """Whether a function returns a value for each state of a vector."""
        if not self.vectors or role in self.components:
            return False
        if role not in self._is_wide:
            # More points than any vector has states, so that the two axes cannot be confused.
            sizes = {len(x) for x in self.vectors.values()}
            points = dict.fromkeys(self.variables, np.ones(count := max(sizes) + 1))
            shape = self.values_of(role, points).shape
            if shape not in {(), (count,), (count, 1), *product(sizes), *product([count], sizes)}:
                raise InputError(
                    f"{role} returned shape {shape} for {count} points. Return a value for each "
                    "point, or for each point and each state of the vector, along the last axis."
                )
            self._is_wide[role] = shape not in ((), (count,))
        return self._is_wide[role]

    def inputs(self, role: str) -> list[str]:
        """The variables and the parameters on which a function depends."""
        if role not in self._inputs:
            self._inputs[role] = sorted(self.needs[role] | (self.uses(role) & self.values.keys()))
        return self._inputs[role]

    def _flattened(
        self, role: str, given: Mapping[str, Array]
    ) -> tuple[Mapping[str, Array], tuple[int, ...] | None]:
        """What a function needs as flat arrays of one length, and their shape if it was another."""
        needs = self.needs[role]
        shapes = {
            name: shape
            for name in self.inputs(role)
            if name in given and ((shape := getattr(given[name], "shape", ())) or name in needs)
        }
        if len(distinct := set(shapes.values())) <= 1 and len(next(iter(distinct), ())) <= 1:
            return given, None
        shape = np.broadcast_shapes(*distinct)
        own = {name: given[name] for name in self.inputs(role) if name in given}
        return own | {name: np.broadcast_to(own[name], shape).ravel() for name in shapes}, shape

    @staticmethod
    def _shaped(values: Array, shape: tuple[int, ...] | None) -> Array:
        if shape is None or np.shape(values)[:1] != (prod(shape),):
            return values
        return np.reshape(values, (*shape, *np.shape(values)[1:]))

    def call(self, role: str, given: Mapping[str, Array]) -> Array:
        """One function, unchecked. An exception gets the `role` of the function that raised it."""
        flat, shape = self._flattened(role, given)
        return self._shaped(self._call(role, {**self.values, **flat}), shape)

    def _call(self, role: str, known: dict[str, Array]) -> Array:
        function, positional, named = self.bound[role]
        if not callable(function):
            return np.float64(function)
        if role in self.components:
            whole, place = self.components[role]
            if whole not in known:
                known[whole] = np.asarray(self._call(whole, known))
            values = known[whole]
            return values[..., place % values.shape[-1]] if self.is_wide(whole) else values
        for name in positional + named:
            if name in self.vectors and name not in known:
                parts = np.broadcast_arrays(*(known[x] for x in self.vectors[name]))
                known[name] = np.stack(parts, axis=-1)
            elif name not in known:
                known[name] = self._call(self.definitions[name], known)
        own = {x: _private(known[x]) for x in positional + named}
        for name in own.keys() & self.callables if role in self.calling else ():
            own[name] = np.asarray(own[name]).view(_Callable)
            own[name].place = self.callables.index(name)
        try:
            return function(*(own[x] for x in positional), **{x: own[x] for x in named})
        except Exception as error:
            if self.callables and "not callable" in str(error) and role not in self.calling:
                self.calling.add(role)
                return self._call(role, known)
            vars(error)["role"] = role
            raise

    def values_of(self, role: str, points: Points) -> np.ndarray:
        """One function's floats, in whatever shape it returns them; a failure names it."""
        flat, shape = self._flattened(role, points)
        try:
            with np.errstate(all="ignore"):
                values = on_numpy(lambda at: self._call(role, {**self.values, **at}), flat)
            return self._shaped(values, shape)
        except InputError:
            raise
        except Exception as error:
            culprit = getattr(error, "role", role)
            raise InputError(
                advice_on(culprit, error)
                or f"{culprit} failed{' on an array of points' * bool(points)}{_start(points)}: "
                f"{type(error).__name__}: {error}"
            ) from error

    def evaluate(self, role: str, points: Points) -> np.ndarray:
        """One function on NumPy points of one shape, finite or not; a failure names it."""
        shape = next((x.shape for x in points.values()), ())
        if not callable(number := self.bound[role].function):
            return np.full(shape, number)
        values = self.values_of(role, points)
        if values.shape not in ((), shape):
            raise InputError(
                f"{role} returned shape {values.shape} for points of shape {shape}"
                f"{_start(points)}. Return one value for each point, or one number."
            )
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def fill(self, rows: np.ndarray, roles: Sequence[str], points: Points) -> None:
        """Several functions at flat points, into the rows of an array. They share definitions."""
        known = {**self.values, **points}
        for row, role in zip(rows, roles, strict=True):
            try:
                row[:] = real(self._call(role, known))
            except Exception:
                row[:] = self.evaluate(role, {x: points[x] for x in self.variables if x in points})

    def finite(self, role: str, points: Points) -> np.ndarray:
        """As `evaluate`; a value that is not finite is named, with its point."""
        values = self.evaluate(role, points)
        require_everywhere(np.isfinite(values), role, values, points)
        return values

    def number(self, role: str, function: Function) -> float:
        """A number that may be given as a function of the parameters."""
        self.add(role, function, ())
        return float(self.evaluate(role, {}))

    def once(self, role: str, function: Function) -> float:
        """As `number`, for a function that does not become a part of the model."""
        other = copy.copy(self)
        other.bound, other.needs, other._inputs = dict(self.bound), dict(self.needs), {}
        return other.number(role, function)

    def signature(self, role: str, points: Points) -> float:
        """A weighted mean on fixed points, which tells one function from another."""
        values = self.evaluate(role, points)
        weighted = np.where(np.isfinite(values), values, 0) * np.linspace(1, 2, values.size)
        return float(f"{weighted.mean():.9g}")

    def require_pointwise(self, role: str, points: Points) -> None:
        """Refuse a function whose value at one point depends on the other points."""
        whole = self.evaluate(role, points)
        size = np.abs(whole[np.isfinite(whole)]).max(initial=0)
        for part in np.array_split(np.arange(whole.size), 2):
            alone = self.evaluate(role, {name: x[part] for name, x in points.items()})
            if not np.allclose(alone, whole[part], 1e-5, 1e-6 * size, equal_nan=True):
                raise InputError(
                    f"{role} mixes the points that it is given, as np.max(x, 0) or x.sum() would. "
                    "It gets many at once: write np.maximum(x, 0), and treat each on its own."
                    + " Sum over a vector with axis=-1."
                    * bool(self.vectors)
                )


def require_everywhere(
    holds: np.ndarray, role: str, values: np.ndarray, points: Points, reason: str = ""
) -> None:
    if not holds.all():
        first = int(np.argmin(holds))
        place = f" at {describe_point(points, first)}" if points else ""
        if np.isnan(values.flat[first]):
            reason = f"It is undefined there, or is complex. {reason}"
        raise InputError(f"{role} is {values.flat[first]}{place}. {reason}".strip())
