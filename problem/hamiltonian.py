"""The controls that maximise the Hamiltonian, payoff + A v - discount v.

Both families of solvers choose by this. They differ only in where v's derivatives come from.
"""

from collections.abc import Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeAlias

import numpy as np

from ..models import InputError
from ..models.declared.diffusion import control_role
from ..models.declared.functions import Points, describe_point
from .breaks import breaks_of, has_jumps
from .derivatives import gradient
from .evaluation import Program
from .expressions import Expr, apply, substituted, symbol, symbols_of, total
from .form import Formula, Problem
from .maximum import Objective, Ranges, maximise, usual_sizes
from .operators import bellman_terms, generator_terms
from .peaks import ANOTHER_PEAK, highest_peak

Local: TypeAlias = dict[str, np.ndarray]
"""At each of some points: the states, v, its derivatives, the controls' bounds, and under the label
of a regime's rate, what that switch would add to v."""

Terms: TypeAlias = np.ndarray
"""A row for each control, one for each function that they move, and last the Hamiltonian."""

REACH = 3.0
"""A control with no bound may move this many times its size at once. Far from the solution, where
v is not yet concave, it would otherwise run off to infinity."""
LEAST_ROOM = 0.1
"""The share of its mean size that counts as a control's own, so that it can leave a bound."""
FARTHEST = 1e4
"""Times the size of the box: a reach that holds back only a control which runs away."""
FIRST_SIZES = (1.0, 0.1, 10.0, 0.01, 100.0, 1e-4, 1e4, 1e-8, -1.0, 0.0)
"""Tried in turn, for controls at which the model's functions are finite."""
CLEARLY_BETTER = 1e-9
"""A smaller relative gain in the Hamiltonian may be rounding."""
MOST_WRONG = 0.02
"""The share of the points at which a rule may miss, as it does where v has a kink."""


def part(at: Local, points: np.ndarray) -> Local:
    return {name: x[points] for name, x in at.items()}


class _Programs:
    """The Hamiltonian's expressions. They are the same at all prices."""

    def __init__(self, problem: Problem, also: Sequence[Formula]) -> None:
        self.names = names = list(problem.controls)
        moved = (x for x in problem.coefficients() if problem.depends_on_control(x))
        self.moved = list({x.label: x for x in (*moved, *also)}.values())
        if idle := [x for x in names if not any(x in each.reads for each in self.moved)]:
            raise InputError(
                f"The control {idle[0]} moves nothing: no payoff, motion or rate uses it."
            )
        # Terms that no control moves would only add rounding.
        terms = bellman_terms(problem, generator_terms(problem))
        value = total(x for x in terms if not symbols_of(x).isdisjoint(names))
        rows = [*map(symbol, names), *(x.expr for x in self.moved), value]
        rules = {name: x.rule for name, x in problem.controls.items() if x.rule}
        try:
            order = TopologicalSorter({name: x.reads for name, x in rules.items()}).static_order()
            self.ruled = [name for name in order if name in rules]
        except CycleError as error:
            circle = " needs ".join(error.args[1][::-1])
            raise InputError(f"The controls' rules go in a circle: {circle}.") from None
        chosen: dict[str, Expr] = {}
        for name in self.ruled:
            rule = apply(np.maximum, substituted(rules[name].expr, chosen), symbol(f"least {name}"))
            chosen[name] = apply(np.minimum, rule, symbol(f"most {name}"))
        by_rules = [substituted(x, chosen) for x in rows]
        self.at_controls, self.by_rules = Program(rows), Program(by_rules)
        self.reads = symbols_of(*rows, *by_rules)
        self._value = value

    @cached_property
    def has_jumps(self) -> bool:
        return has_jumps(self._value, self.names)

    @cached_property
    def breaks(self) -> dict[str, Program]:
        return {x: Program(breaks_of(self._value, x, self.names)) for x in self.names}

    @cached_property
    def curvatures(self) -> Program:
        """The Hamiltonian's second derivative in each control that has a rule."""
        controls = [[symbol(name)] for name in self.ruled]
        return Program([gradient(gradient(self._value, x)[0], x)[0] for x in controls])


class _Maximand(NamedTuple):
    free: list[int]
    """The controls that are sought."""
    terms: Objective
    ranges: Ranges

    def objective(self, trial: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.minimum(np.fmax(self.terms(trial, points)[-1], -np.inf), 1e300)


class Hamiltonian:
    def __init__(self, problem: Problem, also: Sequence[Formula] = ()) -> None:
        """The functions in `also` get a row, whether or not a control moves them."""
        self.problem, self.names = problem, list(problem.controls)
        self._programs = problem.remembered(
            ("hamiltonian", *also), lambda: _Programs(problem, also)
        )
        self.moved: list[Formula] = self._programs.moved
        self.ruled: list[str] = self._programs.ruled
        self.reads: frozenset[str] = self._programs.reads
        self.row = {name: k for k, name in enumerate([*self.names, *(x.label for x in self.moved)])}
        self.cap = np.inf
        """How large a solver lets a control with no bound grow, for now."""
        self.climbs_all_peaks = False
        """Whether `best` looks beyond the nearest one. That takes many times as long."""
        self.usual: np.ndarray | None = None
        """The size of each control, where the points span too many decades to show it."""
        self.box_size = max(1.0, *(abs(x) for ends in problem.box.values() for x in ends))
        self.farthest = FARTHEST * self.box_size
        self._bounds = [[control_role(x, end) for x in self.names] for end in ("low", "high")]

    @property
    def may_jump(self) -> bool:
        """Whether the best controls may jump from one peak to another."""
        return len(self.ruled) < len(self.names) or self._programs.has_jumps

    def where(self, at: Local, index: int) -> str:
        return describe_point({state: at[state] for state in self.problem.dimensions}, index)

    def bounded(self, points: Points) -> Local:
        """The points, with the controls' bounds at each."""
        at, shape = dict(points), next(iter(points.values())).shape
        for (name, control), *keys in zip(
            self.problem.controls.items(), *self._bounds, strict=True
        ):
            for key, bound, none in zip(keys, control, (-np.inf, np.inf), strict=False):
                at[key] = self.problem.evaluate(bound, points) if bound else np.full(shape, none)
            if not (fits := at[keys[0]] <= at[keys[1]]).all():
                low, high = (at[key].flat[first := int(fits.argmin())] for key in keys)
                raise InputError(
                    f"The control {name} has the empty range ({low:g}, {high:g}) at "
                    f"{self.where(at, first)}."
                )
        return at

    def bounds(self, at: Local) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._bounds
        return np.array([at[key] for key in low]), np.array([at[key] for key in high])

    def plain_choice(self, at: Local, size: np.ndarray | float = 1.0) -> np.ndarray:
        """Controls of about this size inside their bounds."""
        low, high = self.bounds(at)
        step = np.abs(size)
        one_sided = np.where(low > -np.inf, low + step, np.minimum(high - step, size / 2))
        with np.errstate(invalid="ignore"):
            return np.where(high - low < np.inf, high - (high - low) / (1 + step), one_sided)

    def first_choice(self, at: Local) -> np.ndarray:
        """Any controls at which the model's functions are finite."""
        choice, failing = self.plain_choice(at), np.ones(len(at["v"]), bool)
        if np.isfinite(self.terms(at, choice)[:-1]).all():
            return choice
        tries = [self.plain_choice(at, size) for size in FIRST_SIZES]
        # Each control in turn takes other sizes than the rest.
        own = np.eye(len(choice), dtype=bool)[: len(choice) * (len(choice) > 1), :, None]
        tries += [np.where(k, x, y) for k in own for x in tries for y in tries]
        for controls in tries:
            terms = self.terms(at, controls)
            choice[:, failing] = controls[:, failing]
            if not (failing := failing & ~np.isfinite(terms[:-1]).all(axis=0)).any():
                return choice
        terms, first = self.terms(at, tries[0]), int(failing.argmax())
        label = next(
            x.label for x in self.moved if not np.isfinite(terms[self.row[x.label], first])
        )
        raise InputError(
            f"{label} is not finite at {self.where(at, first)} for any controls that were tried. "
            "Give the controls bounds within which it is."
        )

    def resting_choice(self, at: Local) -> np.ndarray:
        """The same, but a control that may go either way is zero: another size might be absurd."""
        controls, (low, high) = self.first_choice(at), self.bounds(at)
        resting = np.where((low < 0) & (high > 0), 0.0, controls)
        return np.where(np.isfinite(self.terms(at, resting)[:-1]).all(axis=0), resting, controls)

    def _rows(self, program: Program, at: Local, controls: np.ndarray) -> Terms:
        terms = np.empty((len(self.row) + 1, controls.shape[1]))
        given = at | dict(zip(self.names, controls, strict=True))
        for k, values in enumerate(program(given, self.problem.values)):
            terms[k] = values
        return terms

    def terms(self, at: Local, controls: np.ndarray) -> Terms:
        return self._rows(self._programs.at_controls, at, controls)

    def _by_rules(
        self, at: Local, controls: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Terms:
        """Each control that has a rule follows it, within these bounds. The others are held."""
        given = dict(at)
        for name in self.ruled:
            given[f"least {name}"] = low[self.row[name]]
            given[f"most {name}"] = high[self.row[name]]
        return self._rows(self._programs.by_rules, given, controls)

    def region(self, at: Local, near: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds; on a side that has none, as far as the controls may go from these."""
        low, high = self.bounds(at)
        has_low, has_high = low > -np.inf, high < np.inf
        sizes = np.abs(near - np.where(has_low, low, np.where(has_high, high, 0)))
        typical = sizes.sum(axis=1, keepdims=True) / sizes.shape[1]
        typical = typical if self.usual is None else self.usual
        room = reach * (sizes + np.where(typical > 0, LEAST_ROOM * typical, 1))
        least, most = np.maximum(near - room, -self.cap), np.minimum(near + room, self.cap)
        return np.where(has_low, low, least), np.where(has_high, high, most)

    def held_back(
        self, at: Local, terms: Terms, near: np.ndarray, reach: float = REACH
    ) -> np.ndarray:
        """Where each control has gone as far from `near` as it may, on a side with no bound."""
        (low, high), (least, most) = self.bounds(at), self.region(at, near, reach)
        controls, margin = terms[: len(near)], 1e-3 * (most - least)
        at_least, at_most = controls < least + margin, controls > most - margin
        return (at_least & (low == -np.inf)) | (at_most & (high == np.inf))

    def _maximand(
        self, at: Local, near: np.ndarray, low: np.ndarray, high: np.ndarray, with_rules: bool
    ) -> _Maximand:
        """The Hamiltonian as a function of all controls, or of those that have no rule."""
        free = [k for k, name in enumerate(self.names) if not (with_rules and name in self.ruled)]
        read = {name: x for name, x in at.items() if name in self.reads}

        def terms(trial: np.ndarray, points: np.ndarray) -> Terms:
            here, controls = part(read, points), near[:, points]
            controls[free] = trial
            if len(free) == len(near):
                return self.terms(here, controls)
            return self._by_rules(here, controls, low[:, points], high[:, points])

        breaks = []
        for k in free:
            places = self._programs.breaks[self.names[k]](read, self.problem.values)
            rows = [np.where(np.isfinite(x), x, low[k]) for x in places]
            breaks.append(np.reshape(rows, (len(rows), near.shape[1])))
        usual = (usual_sizes(near.clip(low, high)) if self.usual is None else self.usual)[free]
        return _Maximand(free, terms, Ranges(low[free], high[free], breaks, usual))

    @np.errstate(all="ignore")
    def _search(
        self, at: Local, near: np.ndarray, low: np.ndarray, high: np.ndarray, with_rules: bool
    ) -> Terms:
        """A numerical maximum within these bounds."""
        own = self._maximand(at, near, low, high, with_rules)
        best = maximise(own.objective, near[own.free], own.ranges)
        return own.terms(best, np.arange(near.shape[1]))

    @np.errstate(all="ignore")
    def _highest(self, at: Local, near: np.ndarray, with_rules: bool) -> tuple[Terms, np.ndarray]:
        """The best of a peak and any others, however far off; and where there are several."""
        bounds = np.array(self.bounds(at))
        far = np.minimum(FARTHEST * (np.abs(near) + 1), self.cap)
        widest = [np.minimum(-far, near), np.maximum(far, near)]
        low, high = np.where(np.isinf(bounds), widest, bounds)
        own = self._maximand(at, near, low, high, with_rules)
        is_open = np.isinf(bounds)[:, own.free]
        best, several = highest_peak(own.objective, near[own.free], own.ranges, is_open)
        return own.terms(best, np.arange(near.shape[1])), several

    def has_several_peaks(self, at: Local, chosen: np.ndarray) -> bool:
        """At any of these points, in the controls that have no rule."""
        return bool(self._highest(at, chosen, with_rules=True)[1].any())

    def best(
        self, at: Local, near: np.ndarray, careful: bool = True, reach: float = REACH
    ) -> Terms:
        """The best controls within reach of those `near`.

        A rule is followed, and is checked only on the solution, by `require_rules`. But far from
        the solution it may give no maximum, as where v falls with wealth. The maximum is then found
        numerically: wherever the rule is not finite or, if `careful`, where the Hamiltonian is
        convex in its control, or it does worse than `near`.
        """
        low, high = self.region(at, near, reach)
        if len(self.ruled) == len(self.names):
            terms = self._by_rules(at, near, low, high)
        else:
            terms = self._search(at, near, low, high, with_rules=True)
            if self.climbs_all_peaks:
                terms, _ = self._highest(at, terms[: len(near)], with_rules=True)
        failed = ~np.isfinite(terms[-1])
        if careful and self.ruled:
            failed |= self._is_better(
                self.terms(at, near.clip(low, high)), terms, CLEARLY_BETTER / 10
            )
            chosen = at | dict(zip(self.names, terms, strict=False))
            for curvature in self._programs.curvatures(chosen, self.problem.values):
                failed |= curvature > 0
        if failed.any():
            k = np.flatnonzero(failed)
            terms[:, k] = self._search(part(at, k), near[:, k], low[:, k], high[:, k], False)
        return terms

    @np.errstate(all="ignore")
    def _is_better(self, one: Terms, other: Terms, margin: float = CLEARLY_BETTER) -> np.ndarray:
        flow = np.abs(one[self.row["payoff"]]) if "payoff" in self.row else 0
        return one[-1] - other[-1] > margin * (np.abs(one[-1]) + flow)

    def require_finite(self, at: Local, terms: Terms) -> None:
        if not (finite := np.isfinite(terms[-1])).all():
            raise self.no_maximum(at, terms, 0, int(finite.argmin()))

    def no_maximum(self, at: Local, terms: Terms, k: int, first: int) -> InputError:
        name, intervals = self.names[k], self.problem.intervals
        on_wall = any(
            end.named == "reflect" and at[intervals[axis].name][first] == intervals[axis].box[side]
            for axis, side, end in self.problem.ends
        )
        fact = (
            f"The Hamiltonian has no maximum at {self.where(at, first)}: it still rises at {name} "
            f"= {terms[k, first]:.3g}."
        )
        for axis, side, end in self.problem.cut_ends:
            if end.kind == "slope" and name in self.problem.process.drift[axis].reads:
                return InputError(
                    f"{fact} No control keeps {intervals[axis].name} inside the "
                    f"{('lower', 'upper')[side]} cut of its range at all values of the states, so "
                    f"that cut reflects, and {name} may exploit its push. Keep the other states "
                    f"from where that is so; or bound {name}, or make the payoff concave in it."
                )
        return InputError(
            f"{fact} Bound {name}, or make the payoff concave in it."
            + ' An end that reflects gives its push for free: "constrain" may be meant.' * on_wall
        )

    def _wrong_rule(
        self, name: str, at: Local, wrong: np.ndarray, stated: Terms, better: Terms
    ) -> InputError:
        point = np.flatnonzero(wrong)[wrong.sum() // 2]
        own, other = (x[self.row[name], point] + 0.0 for x in (stated, better))
        return InputError(
            f"The rule for {name} does not maximise payoff + A v - discount v: at "
            f"{self.where(at, point)} it gives {name} = {own:.6g}, and {other:.6g} does better. "
            "Correct it, or leave it out."
        )

    def _require_highest(self, at: Local, near: np.ndarray) -> None:
        """Refuse a rule that gives a peak, but not the highest, at any one of the points."""
        count, followed = len(self.names), self.best(at, near)
        highest, several = self._highest(at, followed[:count], with_rules=False)
        is_lower = several & self._is_better(highest, followed, ANOTHER_PEAK)
        by_rules = self._by_rules(at, followed[:count], *self.bounds(at))
        # Where a rule gives no peak at all, `best` has not followed it.
        wrong = is_lower & np.isclose(followed, by_rules) & ~np.isclose(followed, highest)
        for name in (x for x in self.ruled if wrong[self.row[x]].any()):
            raise self._wrong_rule(name, at, wrong[self.row[name]], followed, highest)

    def require_rules(self, at: Local, near: np.ndarray) -> None:
        """Refuse a rule that does not maximise, given the derivatives of a solution."""
        if not self.ruled:
            return
        self._require_highest(at, near)
        low, high = self.region(at, near, 0.5)
        best = self._search(at, near, low, high, with_rules=False)
        controls = best[: len(self.names)]
        by_rules = self._by_rules(at, controls, *self.bounds(at))

        def with_one(k: int, values: np.ndarray) -> Terms:
            return self.terms(at, np.concatenate([controls[:k], [values], controls[k + 1 :]]))

        for name in self.ruled:
            k = self.row[name]
            stated, step = with_one(k, by_rules[k]), (high[k] - low[k]) / 5
            # A rule need not hold where its control has no effect, or no maximum.
            below, above = (self._is_better(best, with_one(k, best[k] + x)) for x in (-step, step))
            wrong = self._is_better(best, stated) | (below & above & ~np.isfinite(stated[-1]))
            if wrong.mean() > MOST_WRONG:
                raise self._wrong_rule(name, at, wrong, stated, best)
