"""What a solution holds, if the problem runs over time."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...models import InputError
from ...models.contract import TIME, Answer
from ...numerics import roots
from ...problem import Problem, prices
from ...problem.prices import Prices, Quotes, Totals
from . import agents

UNSETTLED = 0.01
"""The share of its response by which a series may miss the steady state at the horizon."""
NEGLIGIBLE = 1e-9
"""A share of the mass."""
PRICE_STEP = 1e-6
"""For differences, over a price's size."""


class _OneDate(roots.Conditions):
    """One date's conditions, in the quotes over their sizes. A price may have no say in them."""

    first_radius, slow = np.inf, 0.0

    def __init__(self, gaps: Callable[[np.ndarray], np.ndarray]) -> None:
        self._gaps = gaps

    def gaps(self, position: np.ndarray) -> np.ndarray:
        return self._gaps(position)

    def slopes(self, position: np.ndarray) -> np.ndarray:
        moved = [self.gaps(position + PRICE_STEP * unit) for unit in np.eye(position.size)]
        changes = np.transpose(moved - self.gaps(position))
        return np.where(np.abs(changes) < 1e-13, 0, changes) / PRICE_STEP

    def step(self, slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        return roots.least_step(slopes, gaps, cutoff=1e-7)


def cleared_at(
    t: float, quotes: Quotes, start: np.ndarray, totals: Callable[[Prices], Totals]
) -> np.ndarray:
    """The nearest quotes that clear one date's conditions, as far as they can at once.

    `totals` gives those of a distribution that is held, at any prices. A price whose
    derivative in time is taken keeps its value, and that derivative meets its own conditions.
    """
    if not quotes.names:
        return start
    rates = quotes.problem.rates
    sizes = quotes.sizes(start) * [name not in rates for name in quotes.names]
    is_static = [x.reads.isdisjoint(rates.values()) for x in quotes.problem.conditions]

    def gaps(position: np.ndarray) -> np.ndarray:
        own = quotes.prices(start + position * sizes)
        return prices.gaps(quotes.problem.at_date(t, own), totals(own)) * is_static

    root = roots.find_root(_OneDate(gaps), 0 * start, PRICE_STEP, most=8)
    return start + (root.position + (root.remaining if root.distance <= PRICE_STEP else 0)) * sizes


def over_time(dates: Sequence[float], answers: Sequence[Answer]) -> Answer:
    """From an answer at each date. A scalar that some dates lack is NaN there."""
    last, caveats = answers[-1], dict[str, str]()
    for t, answer in zip(dates, answers, strict=True):
        for caveat in answer.caveats:
            caveats.setdefault(caveat.partition(",")[0], f"At t = {t:.3g}: {caveat}")
    names = dict.fromkeys(name for x in answers for name in x.scalars)
    return Answer(
        {TIME: np.array(dates), **last.axes},
        {name: np.stack([x.fields[name] for x in answers]) for name in last.fields},
        {},
        list(caveats.values()),
        last.missing_density,
        {name: float(np.mean([x.spreads.get(name, 0) for x in answers])) for name in last.spreads},
        {name: np.array([x.scalars.get(name, np.nan) for x in answers]) for name in names},
        reasons={name: reason for x in answers for name, reason in x.reasons.items()},
    )


def with_mpcs(problem: Problem, answer: Answer, mpcs: Mapping[str, np.ndarray]) -> Answer:
    """With the paths of some MPCs, which no date gives alone, and the moments that take them."""
    series, found = {**answer.series, **mpcs}, []
    for k, t in enumerate(answer.axes[TIME]):
        own = {name: x[k] for name, x in series.items()}
        found.append(agents.completed(problem.at_date(t, {x: own[x] for x in problem.prices}), own))
    series = {name: np.array([x[name] for x in found]) for name in found[0]}
    return answer._replace(series=series, spreads={**answer.spreads, **dict.fromkeys(mpcs, 1.0)})


def require_inside(
    problem: Problem, points: Mapping[str, np.ndarray], masses: np.ndarray, least: float
) -> None:
    """Refuse a start with more than the `least` share of its mass outside the model's ranges."""
    for state, box, (low, high), *_ in problem.intervals:
        margin = 1e-12 * np.ptp(box)
        outside = (points[state] < low - margin) | (points[state] > high + margin)
        if (share := (masses * outside).sum() / masses.sum()) > least:
            raise InputError(
                f"{100 * share:.3g}% of the mass starts outside the new box: {state} must lie in "
                f"[{low:g}, {high:g}], and the model does not say where those agents go. Widen the "
                "range, or declare the state as its distance from an end that moves along a path."
            )


def _unsettled(
    problem: Problem, answer: Answer, after: Mapping[str, float], most: float
) -> str | None:
    """A caveat if the horizon is too short. `after` has the last steady state's scalars."""
    dates, shares = answer.axes[TIME], dict[str, float]()
    for name in (x for x in problem.outline.responses if x in answer.series and x in after):
        x, size = answer.series[name], abs(after[name]) + answer.spreads.get(name, 0)
        shares[name] = abs(x[-1] - after[name]) / (np.ptp([*x, after[name]]) + 1e-3 * size + 1e-300)
    worst = max(shares, key=shares.__getitem__, default="")
    if worst and shares[worst] > most:
        cause = (
            f"{worst} is still {shares[worst]:.1%} of its response away from the steady state "
            f"({answer.series[worst][-1]:.6g} against {after[worst]:.6g})"
        )
    else:
        assert problem.time
        paths = {x: problem.path(x, np.append(dates, 0.9 * dates[-1])) for x in problem.time.paths}
        moving = [k for k, x in paths.items() if abs(x[-1] - x[-2]) > UNSETTLED * np.ptp(x)]
        if not moving:
            return None
        cause = f"the path of {moving[0]} has hardly come to rest"
    return (
        f"The horizon is too short for the economy to settle: at t = {dates[-1]:g}, {cause}. "
        "Lengthen it."
    )


def with_steady_states(
    problem: Problem,
    answer: Answer,
    steady: Mapping[str, Mapping[str, float]],
    unsettled: float = UNSETTLED,
) -> Answer:
    """`steady` has the scalars of the steady states "before" and "after" that there are."""
    assert problem.time
    ends = {"before": problem.time.before, "after": problem.time.after}
    steady = {
        end: agents.completed(ends[end].at({x: own[x] for x in ends[end].prices}), own)
        for end, own in steady.items()
    }
    caveat = _unsettled(problem, answer, steady["after"], unsettled) if "after" in steady else None
    return answer._replace(steady=steady, caveats=[*answer.caveats, *filter(None, [caveat])])
