"""The rows of the HJB equation at the patches' points, under any policy.

They are (discount + death) v - A v - payoff, where the matrix A is the generator in weak form. Its
transpose gives the rows of the forward equation, which so keep the mass on every patch.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ....models.declared.functions import Points, describe_point
from ....models.parameters import FINITE
from ....numerics.projection import edge
from ....problem.form import Formula
from ....problem.hamiltonian import Local, Terms
from ....problem.standstill import cannot_stay
from . import ends
from .agents import Agents
from .axis import Form
from .choices import Choices
from .jumps import Jumps
from .landings import Far
from .operators import Motion, Operators, Part

NO_DRIFT, NO_VOLATILITY = 1e-9, 1e-5
"""On a constraint, these shares of the largest are what the search for the controls leaves."""


class Rows(NamedTuple):
    """The gain from staying a moment longer is flow - matrix v, plus the far terms."""

    matrix: csr_array
    flow: np.ndarray
    far: Far

    def gain(self, v: np.ndarray) -> np.ndarray:
        return self.flow - (self.matrix @ v.ravel()).reshape(v.shape) + self.far.landed(v)


class Hjb:
    def __init__(
        self, agents: Agents, operators: Operators, pace: float = 0.0, later: Any = 0.0
    ) -> None:
        """In an implicit step in time, v changes at the rate `later` - `pace` v."""
        self.pace, self.later = pace, later
        self.agents, self.problem, self.operators = agents, agents.problem, operators
        self.grid = grid = operators.grid
        self.nodes = agents.points(np.ix_(*(x.x for x in grid.axes)))
        self.points = agents.points(np.ix_(*(x := [*map(self._where_read, range(len(grid.axes)))])))
        """Where the model's functions are read."""
        self.jumps = Jumps(self.problem, grid, x, self._given_at)
        self.fixed = {
            x.label: self.problem.checked(x, self.points)
            for x in self.problem.coefficients()
            if not self.problem.depends_on_control(x)
        }
        self.floor, self.is_forced = self._exit_value(), np.zeros(grid.shape, bool)
        """Where paths diffuse onto an end with a value, v is that value."""
        for axis, side, end in (x for x in self.problem.ends if x[2].kind == "value"):
            here, given = edge(axis, side), self.problem.checked(end.given, self.wall(axis, side))
            self.is_forced[here] |= (is_reached := self._diffuses_onto(axis, side))
            self.floor[here] = np.where(is_reached, given, self.floor[here])
        for axis, side, end in self.problem.ends:
            if end.or_stop:
                given = self.problem.checked(end.or_stop, self.wall(axis, side))
                self.floor[edge(axis, side)] = np.fmax(self.floor[edge(axis, side)], given)
        self.may_exit = bool((np.isfinite(self.floor) & ~self.is_forced).any())

    @cached_property
    def _later(self) -> Any:
        """A polynomial through positive surpluses may be negative, which would call for exit."""
        is_fixed = (
            self.agents.objective.exit_value
            and not self.agents.objective.exit_value.reads & self.problem.values.keys()
        )
        return np.fmax(self.later, self.pace * self.floor) if self.pace and is_fixed else self.later

    def _where_read(self, axis: int) -> np.ndarray:
        """A function may be infinite on an end, or all motion may stop there though no path comes.
        The next point then stands for the end."""
        agents, x = self.agents, self.grid.axes[axis].beside.copy()
        for side in (0, 1):
            wall = self.wall(axis, side)
            own = (x for x in self.problem.coefficients() if not self.problem.depends_on_control(x))
            is_finite = all(
                np.isfinite(agents.values(each, _inside(wall, axis))).all() for each in own
            )
            if agents.is_trap(axis, side) or not is_finite:
                x[-side] = x[1 - 3 * side]
        return x

    def wall(self, axis: int, side: int) -> Points:
        return {name: x[edge(axis, side)] for name, x in self.nodes.items()}

    def _exit_value(self) -> np.ndarray:
        """On a jump it is the higher side, where the process would wait to exit."""
        if not (formula := self.agents.objective.exit_value):
            return np.full(self.grid.shape, -np.inf)
        floor = self.problem.checked(formula, self.points).copy()
        for k, axis in enumerate(self.grid.axes):
            lines = floor.swapaxes(0, k)
            lines[axis.firsts] = lines[axis.firsts - 1] = np.maximum(
                lines[axis.firsts], lines[axis.firsts - 1]
            )
        return floor

    def _diffuses_onto(self, axis: int, side: int) -> np.ndarray | bool:
        volatility, end = self.problem.process.volatility[axis], self.agents.marks[axis].ends[side]
        if volatility.label not in self.fixed:
            return True
        is_noisy = self.fixed[volatility.label][edge(axis, side, 1)] != 0
        return is_noisy & (
            end.reachable or self.agents.is_steered[axis] or not self.agents.marks[axis].diffuses
        )

    @cached_property
    def choices(self) -> Choices:
        return Choices(self.agents, self.points, self.nodes)

    def _given(self, axis: int, side: int, v: np.ndarray) -> ends.Outside:
        return ends.given_on(self.agents, axis, side, self.wall(axis, side), v[edge(axis, side)])

    def _given_at(self, axis: int, side: int, v: np.ndarray) -> np.ndarray:
        constant, factor = self._given(axis, side, v)
        return constant + factor * v[edge(axis, side)]

    def _along(self, axis: int, v: np.ndarray, form: Form) -> np.ndarray:
        matrices, taken = self.operators.along(axis, form)
        found = np.array([x @ v.ravel() for x in matrices]).reshape(3, *v.shape)
        for side in (0, 1):
            given = self._given_at(axis, side, v)
            found[:, *edge(axis, side)] += np.multiply.outer(taken[side], given)
        return found

    def derivatives(self, v: np.ndarray, viscosity: np.ndarray) -> dict[str, np.ndarray]:
        """Those that the rows have, with these shares of viscosity along each state."""
        problem, found = self.problem, {"v": v}
        for axis in range(len(self.grid.axes)):
            own = self._along(axis, v, self.agents.forms[axis])
            if (shares := viscosity[axis]).any():
                own = (1 - shares) * own + shares * self._along(axis, v, "viscous")
            found |= {f"behind {axis}": own[0], f"ahead {axis}": own[1]}
            found[problem.derivative(axis)] = (own[0] + own[1]) / 2
            found[problem.derivative(axis, axis)] = own[2]
        for name, axes in self.agents.terms.items():
            if len(set(axes)) > 1:
                found[name] = (self.operators.mixed @ v.ravel()).reshape(v.shape)
        return found | self.jump_gains(v)

    def jump_gains(self, v: np.ndarray) -> dict[str, np.ndarray]:
        """What each jump whose rate is controlled adds to v, by the label of that rate."""
        jumps = (x for x in self.problem.process.jumps if x.gain not in self.fixed)
        return {x.gain: self.jumps.gain(x, v) for x in jumps}

    def local(self, v: np.ndarray, viscosity: np.ndarray) -> Local:
        return self.choices.local(self.derivatives(v, viscosity))

    def named(self, terms: Terms) -> dict[str, np.ndarray]:
        """The controls, and the functions that they move."""
        rows = self.choices.hamiltonian.row if self.problem.controls else {}
        return {name: terms[k].reshape(self.grid.shape) for name, k in rows.items()}

    def motion(self, chosen: Mapping[str, np.ndarray], v: np.ndarray) -> Motion:
        """Of an agent who waits. The choices at jumps are the best for v."""
        process, objective, known = (
            self.problem.process,
            self.agents.objective,
            self.fixed | {**chosen},
        )

        def of(formula: Formula | None) -> np.ndarray:
            return known[formula.label] if formula else np.zeros(self.grid.shape)

        drift, volatility = ([of(x).copy() for x in each] for each in process[:2])
        for axis, marks in enumerate(self.agents.marks):
            # Rounding would leave a way across.
            on_zero = np.isin(self.nodes[self.problem.states[axis]], marks.zeros)
            volatility[axis][on_zero] = 0
        for axis, side, _ in (x for x in self.problem.ends if x[2].kind == "constraint"):
            on_end = drift[axis][edge(axis, side)]
            on_end[(2 * side - 1) * on_end > 0] = volatility[axis][edge(axis, side)] = 0
        return Motion(
            of(objective.payoff) + sum(of(x.rate) * self.jumps.paid(x, v) for x in process.jumps),
            of(objective.discount),
            of(process.death),
            drift,
            [x**2 / 2 for x in volatility],
            of(process.correlations.get((0, 1))) * volatility[0] * volatility[1],
            [of(x.rate) for x in process.switches],
            Far({x.name: (of(x.rate), self.jumps.landing(x, v)) for x in process.jumps}),
        )

    def require_valid(self, chosen: Mapping[str, np.ndarray]) -> None:
        """Refuse an impossible value, and any motion across an end that constrains."""
        for formula in self.problem.coefficients():
            if formula.label in chosen and formula.allowed is not FINITE:
                formula.checked(chosen[formula.label], self.points)
        known, process = self.fixed | {**chosen}, self.problem.process
        for axis, side, end in (x for x in self.problem.ends if x[2].kind == "constraint"):
            drift, volatility = (known[x[axis].label] for x in process[:2])
            leaving = [("drift", (2 * side - 1) * drift, drift, NO_DRIFT)]
            leaving += [("volatility", abs(volatility), volatility, NO_VOLATILITY)] * (
                not end.is_cut
            )
            for name, outward, values, rounding in leaving:
                outward = (outward * ~self.is_forced)[edge(axis, side)]
                if outward.max() > rounding * np.abs(values).max():
                    where = describe_point(self.wall(axis, side), worst := int(outward.argmax()))
                    cause = f"its {name} is {values[edge(axis, side)].flat[worst]:.3g}"
                    raise cannot_stay(self.problem, axis, side, where, cause)

    def switches(self, motion: Motion) -> csr_array:
        """Their rates, from row to column."""
        shape, size = self.grid.shape, self.grid.size
        found, index = csr_array((size, size)), np.arange(size).reshape(shape)
        for (state, start, end, _), rates in zip(
            self.problem.process.switches, motion.switches, strict=True
        ):
            axis = self.problem.dimensions.index(state)
            places = index.take(start, axis).ravel(), index.take(end, axis).ravel()
            found += csr_array((rates.take(start, axis).ravel(), places), (size, size))
        return found

    def on_ends(self, parts: Sequence[Part]) -> Iterator[tuple[int, int, np.ndarray]]:
        """An axis, a side, and how much of what that end gives goes into A v."""
        for axis, form, factors in parts:
            for side, taken in enumerate(self.operators.along(axis, form)[1]):
                yield axis, side, np.tensordot(taken, factors[:, *edge(axis, side)], 1)

    def generator(
        self, motion: Motion, viscosity: np.ndarray, v: np.ndarray | None = None
    ) -> tuple[csr_array, Any, Any]:
        """A but for its far terms; and given v, what the ends add to A v, as constant + factor v.

        Without v it is for the masses, and so in the weak form along every state.
        """
        switches, (constant, factor) = self.switches(motion), np.zeros((2, *self.grid.shape))
        forms: list[Form] = ["weak"] * len(viscosity) if v is None else self.agents.forms
        parts = self.operators.parts(motion, forms, viscosity)
        for axis, side, weight in self.on_ends(parts if v is not None else ()):
            given = self._given(axis, side, v)  # type: ignore[arg-type]
            constant[edge(axis, side)] += weight * given.constant
            factor[edge(axis, side)] += weight * given.factor
        matrix = self.operators.generator(motion, parts) + switches
        leaving = switches.sum(axis=1) + np.ravel(motion.far.leaving())
        return csr_array(matrix - diags_array(leaving)), constant, factor

    def rows(
        self, motion: Motion, viscosity: np.ndarray, v: np.ndarray, holds_slopes: bool = False
    ) -> Rows:
        """A slope that reads v is linearised at this one, or else held there."""
        generator, constant, factor = self.generator(motion, viscosity, v)
        if holds_slopes:
            constant, factor = constant + factor * v, 0.0
        rate = motion.discount + motion.death + self.pace - factor
        matrix = csr_array(diags_array(rate.ravel()) - generator)
        return Rows(matrix, motion.payoff + constant + self._later, motion.far)


def _inside(wall: Points, axis: int) -> Points:
    """Without its corners, on which the other state's end may be to blame."""
    return {name: x.swapaxes(0, 1 - axis)[1:-1] for name, x in wall.items()}
