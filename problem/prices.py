"""A problem's prices, on the scales on which solvers move them, and its conditions."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..models.declared.structure import probe_of
from ..models.errors import InputError, NoEquilibrium, listed
from .evaluation import Program
from .form import Entry, Formula, Problem
from .linearization import Fields, linearize

Prices = dict[str, float]
Totals = Mapping[str, float]
"""The mass, the moments and the other scalars of a solution, by name."""

WIDE = 20
"""A range whose ends are further apart than this factor is searched in logs."""
ROUNDING = 1e-12
"""A condition is zero if it is this small beside its terms."""
LEAST_SIZE = 1 / 50
"""Near zero, the change of a price is relative to this share of its range."""


def _is_wide(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low > 0) & (high > WIDE * low)


def totals_read(problem: Problem) -> list[str]:
    """Those that the conditions take."""
    reads = set[str]().union(*(x.reads for x in problem.conditions))
    return sorted(reads - problem.values.keys() - {*problem.rates.values()})


def statistics_read(problem: Problem) -> list[str]:
    """Those that the conditions take. The others cost too much to be found at every trial."""
    if not problem.outputs.statistics:
        return []
    return [name for name in totals_read(problem) if name in problem.outputs.statistics]


def read_by_agents(problem: Problem) -> set[str]:
    """The symbols in their problem and in their moments, as opposed to the conditions."""
    process, outputs = problem.process, problem.outputs
    parts: list[Any] = [*problem.coefficients(), *process.of_jumps(), *outputs.under_g()]
    parts += [*outputs.derived.values(), *outputs.constants.values()]
    parts += [end.given for *_, end in problem.ends]
    parts += [x for control in problem.controls.values() for x in control]
    parts += [x for axis in problem.regime_axes for x in axis.values]
    parts += [x for jump in process.landing for x in jump.draws.values()]
    for point in process.entry.points if process.entry else ():
        parts += [*point.at.values(), point.rate]
    return set[str]().union(*(x.reads for x in parts if x))


def inherited(problem: Problem) -> list[str]:
    """The totals that follow from the distribution, whatever v and the controls are."""
    unknowns, outputs = {*problem.terms, *problem.controls}, problem.outputs
    own = {k: x for k, (_, x) in outputs.statistics.items() if k not in outputs.mpcs}
    moments = (k for k, x in {**outputs.moments, **own}.items() if x.reads.isdisjoint(unknowns))
    return ["mass", *(f"mean_{x}" for x in problem.dimensions), *moments, *outputs.atoms]


def gaps(problem: Problem, totals: Totals) -> np.ndarray:
    """The conditions' values, at the problem's prices; NaN for one whose total is missing.

    `totals` may hold the prices' derivatives in time, which are otherwise zero.
    """
    program, names = problem.remembered(
        "gaps", lambda: (Program([x.branches[0] for x in problem.conditions]), totals_read(problem))
    )
    given = {name: np.float64(totals.get(name, np.nan)) for name in names}
    values = np.array(program(given | _rates_in(problem, totals), problem.values), float)
    if missing := given.keys() - totals.keys():
        values[[not x.reads.isdisjoint(missing) for x in problem.conditions]] = np.nan
    return values


def _rates_in(problem: Problem, totals: Totals) -> dict[str, np.float64]:
    return {name: np.float64(totals.get(name, 0.0)) for name in problem.rates.values()}


class GapSlopes(NamedTuple):
    """The conditions' derivatives. Each condition has a row."""

    by_prices: np.ndarray
    by_totals: np.ndarray
    """Those that they read."""
    by_rates: np.ndarray
    """In the derivative in time of each price."""


def slopes_of_gaps(problem: Problem, totals: Totals) -> GapSlopes:
    names, rates = totals_read(problem), [problem.rates.get(x, "") for x in problem.prices]
    given = Fields({name: np.float64(totals[name]) for name in names} | _rates_in(problem, totals))
    rows = linearize(problem, given, {}, problem.conditions).values()
    return GapSlopes(
        *(
            np.array([[row.slopes.get(x, 0.0) for x in inputs] for row in rows], float)
            for inputs in (problem.prices, names, rates)
        )
    )


def spreads_of(problem: Problem) -> dict[str, float]:
    """For each price that may be zero, what its error is then relative to."""
    ranges = problem.prices.items()
    return {name: LEAST_SIZE * (high - low) for name, (low, high) in ranges if low < 0 < high}


class Market:
    """A steady state's prices as a position in the unit cube, which stands for their ranges."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.names = problem, list(problem.prices)
        low, high = np.transpose(list(problem.prices.values()))
        self.in_logs = _is_wide(low, high)
        self.ends = [np.where(self.in_logs, np.log(np.where(x > 0, x, 1)), x) for x in (low, high)]
        self.centre = self.prices(np.full(low.size, 0.5))
        self._probe = probe_of({x.name: x.focus for x in problem.intervals}, problem.regimes)
        self._totals_read = totals_read(problem)
        self.scaling = [name for name in self.names if self._only_scales(name)]
        """The prices that do nothing to the agents but multiply their number."""

    def prices(self, position: np.ndarray) -> Prices:
        values = self.ends[0] + position * (self.ends[1] - self.ends[0])
        values[self.in_logs] = np.exp(values[self.in_logs])
        return dict(zip(self.names, values.tolist(), strict=True))

    def guessed(self) -> np.ndarray | None:
        """The position of the prices' guesses, if each has one inside its range."""
        guesses = [self.problem.fields[name].guess for name in self.names]
        values = np.array([self.problem.number(x) if x else np.nan for x in guesses])
        values[self.in_logs] = np.log(values[self.in_logs].clip(1e-300))
        position = (values - self.ends[0]) / (self.ends[1] - self.ends[0])
        return position if ((position > 0) & (position < 1)).all() else None

    def relative(self, position: np.ndarray, step: np.ndarray) -> float:
        """The largest change of a price in this step, over its size."""
        spans = self.ends[1] - self.ends[0]
        sizes = np.maximum(np.abs(list(self.prices(position).values())), LEAST_SIZE * spans)
        return float((np.abs(step) * spans / np.where(self.in_logs, 1, sizes)).max())

    def _entrants(self, prices: Prices) -> np.ndarray:
        """The flows at the points of entry, and the density of the rest at some fixed points."""
        problem = self.problem.at(prices)
        if not (entry := problem.process.entry):
            return np.ones(1)
        flows = filter(None, [entry.density, *(x.rate for x in entry.points)])
        return np.concatenate([problem.evaluate(x, self._probe) for x in flows])

    def _only_scales(self, name: str) -> bool:
        problem, entry = self.problem, self.problem.process.entry or Entry(None)
        others: list[Formula | None] = [x for x in problem.coefficients() if x is not entry.density]
        others += [*problem.outputs.under_g(), *(end.given for _, _, end in problem.ends)]
        others += [part for control in problem.controls.values() for part in control]
        others += [x for point in entry.points for x in point.at.values()]
        laws = [x for jump in problem.process.landing for x in jump.draws.values()]
        if any(x and name in x.reads for x in (*others, *problem.process.of_jumps(), *laws)):
            return False
        for share in (0.2, 0.9):
            prices = self.prices(np.full(len(self.names), share))
            one, other = map(self._entrants, (prices, prices | {name: self.centre[name]}))
            if not (
                other.sum() > 0 and np.allclose(one * other.sum(), other * one.sum(), 1e-12, 0)
            ):
                return False
        return True

    def to_solve(self, prices: Prices) -> Prices:
        """The prices at which a solution of the agents' problem serves for these."""
        return prices | {name: self.centre[name] for name in self.scaling}

    def mass_ratio(self, prices: Prices) -> float:
        """The mass at these prices, over that of the solution which serves for them."""
        if not self.scaling:
            return 1.0
        return float(self._entrants(prices).sum() / self._entrants(self.to_solve(prices)).sum())

    def scaled(self, prices: Prices, totals: Totals) -> dict[str, float]:
        masses, factor = ("mass", *self.problem.outputs.atoms), self.mass_ratio(prices)
        return {name: x * factor if name in masses else x for name, x in totals.items()}

    def gaps(self, prices: Prices, totals: Totals) -> np.ndarray:
        """The conditions, from the totals of the solution that serves for these prices."""
        problem, totals = self.problem.at(prices), self.scaled(prices, totals)
        found = gaps(problem, totals)
        sizes = np.abs([*prices.values(), *(totals.get(x, np.nan) for x in self._totals_read)])
        if (np.abs(found) < ROUNDING * sizes.sum()).any():
            # A condition that holds at all prices must not seem to cross zero here and there.
            terms = np.abs(np.hstack(slopes_of_gaps(problem, totals)[:2])) @ sizes
            found[np.abs(found) < ROUNDING * np.nan_to_num(terms, posinf=0)] = 0
        return found


class Trials:
    """The conditions at positions in the cube. It remembers each solution that it has asked for."""

    def __init__(self, market: Market, solve: Callable[[Prices], Totals | str]) -> None:
        """`solve` gives the agents' totals at some prices, or the reason why there are none."""
        self.market, self.solve = market, solve
        self.solved: dict[tuple[float, ...], Totals | str | InputError] = {}

    def _outcome(self, prices: Prices) -> Totals | str | InputError:
        needed = self.market.to_solve(prices)
        if (key := tuple(needed.values())) not in self.solved:
            try:
                self.solved[key] = self.solve(needed)
            except InputError as error:
                # A model may have a meaning in only a part of the range.
                self.solved[key] = error
        return self.solved[key]

    def gaps(self, position: np.ndarray) -> np.ndarray:
        if isinstance(totals := self._outcome(prices := self.market.prices(position)), Mapping):
            try:
                return self.market.gaps(prices, totals)
            except InputError:
                if np.abs(position - 0.5).max() <= 0.5:
                    raise
        return np.full(position.size, np.nan)

    def refusal(
        self,
        tried: Iterable[tuple[float, ...]],
        remedy: str = "Widen the range, or change the parameters.",
    ) -> Exception:
        """Why no equilibrium was found, with the conditions at some of the positions tried."""
        outcomes, problem = list(self.solved.values()), self.market.problem
        if all(isinstance(each, InputError) for each in outcomes):
            return outcomes[0]  # type: ignore[return-value]
        positions: list[tuple[float, ...]] = []
        for position in (x for x in tried if 0 < min(x) <= max(x) < 1):
            if all(np.abs(np.subtract(position, x)).max() > 0.02 * len(x) ** 2 for x in positions):
                positions.append(position)
        lines = [self._line(np.array(position)) for position in sorted(positions[:12])]
        ranges = " and ".join(f"{x} in ({a:g}, {b:g})" for x, (a, b) in problem.prices.items())
        return NoEquilibrium(
            f"No equilibrium was found with {ranges}. {remedy} "
            "Across the range, the conditions are roughly:\n  " + "\n  ".join(lines)
        )

    def _line(self, position: np.ndarray) -> str:
        outcome = self._outcome(prices := self.market.prices(position))
        labels = (x.label for x in self.market.problem.conditions)
        values = listed(dict(zip(labels, self.gaps(position), strict=True)), 4)
        return f"{listed(prices)}: {values if isinstance(outcome, Mapping) else outcome}"


class Quotes:
    """Prices along a path, as Newton's method moves them: in logs where they are searched so."""

    def __init__(self, problem: Problem, is_signed: bool) -> None:
        """If `is_signed`, only a price that must be positive is in logs."""
        self.problem, self.names = problem, list(problem.prices)
        low, high = np.reshape(list(problem.prices.values()), (-1, 2)).T
        is_positive = np.array([problem.allowed[name].low >= 0 for name in self.names], bool)
        self.in_logs = _is_wide(low, high) & (is_positive | (not is_signed))
        self.spans = high - low

    def of(self, prices: Mapping[str, float]) -> np.ndarray:
        quotes = np.array([prices[name] for name in self.names])
        quotes[self.in_logs] = np.log(quotes[self.in_logs])
        return quotes

    def prices(self, quotes: np.ndarray) -> Prices:
        values = np.where(self.in_logs, np.exp((quotes * self.in_logs).clip(-600, 600)), quotes)
        return dict(zip(self.names, values.tolist(), strict=True))

    def slopes(self, quotes: np.ndarray) -> np.ndarray:
        """Of each price in its quote."""
        return np.where(self.in_logs, list(self.prices(quotes).values()), 1.0)

    def sizes(self, quotes: np.ndarray) -> np.ndarray:
        """What a change of each is relative to."""
        return np.where(self.in_logs, 1.0, np.maximum(np.abs(quotes), LEAST_SIZE * self.spans))

    def responses(self, path: np.ndarray) -> np.ndarray:
        """The range of each over a path, up to its size. At rest, a millionth of its size."""
        sizes = self.sizes(path[-1])
        return np.minimum(np.ptp(path, axis=0), sizes) + 1e-6 * sizes


def anchors_of(problem: Problem, before: Mapping[str, float], after: Mapping[str, float]) -> Prices:
    """For each price whose derivative in time is taken, where it starts or else where it ends.

    `before` and `after` are the steady states' prices. The first may hold one as a parameter.
    """
    assert problem.time
    first = {**problem.time.before.model.to_dict(), **before}
    return {x: (first if problem.fields[x].is_predetermined else after)[x] for x in problem.rates}
