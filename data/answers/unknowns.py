"""What a solution holds, if the problem has equations in unknown functions and numbers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ...models.contract import Answer
from ...models.moments import NO_MASS, Beside, Moment, moments_of
from ...models.quadrature import cumulative, means, trapezoid_weights
from ...models.statistics import Law
from ...numerics.density import Motion, NoDensity, line_nodes, plane_gradings, stationary_masses
from ...problem.form import Problem, Term
from ...problem.system import faults
from ...problem.system.equations import Equations, Numbers, Terms, TermsOn
from . import statistics

Margins = Sequence[Sequence[float]]
"""By axis and side: how far inside an end the unknowns are read, for functions of them."""
Stationary = Callable[[list[np.ndarray]], tuple[np.ndarray, dict[str, Moment]]]
"""g on a tensor grid of the unit box, and the moments."""

NO_MOMENTS = (
    "There is no stationary density, since the model declares no moments. That is right where the "
    "state jumps or stops at an end. If it reflects, give drift, volatility and moments."
)
PLANE_CELLS = 192
"""The most along each of two states, for the density."""


def _inside(axes: Sequence[np.ndarray], margins: Margins) -> Sequence[np.ndarray]:
    if not margins:
        return axes
    return [x.clip(low, 1 - high) for x, (low, high) in zip(axes, margins, strict=True)]


def motion_of(
    equations: Equations, terms_on: TermsOn, numbers: Numbers, axes: Sequence[np.ndarray]
) -> Motion:
    process, shares = equations.problem.process, np.ix_(*axes)
    formulas = [*process.drift, *process.volatility, *process.correlations.values()]
    found = equations.values(formulas, shares, terms_on(axes), numbers)
    for formula, values in zip(formulas, found, strict=True):
        if not np.isfinite(values).all():
            raise NoDensity(
                f"There is no stationary density: {formula.label} is not finite in the box."
            )
    shared = np.zeros(found[0].shape)
    if process.correlations:
        at, shared = equations.points(shares, {}, numbers), found.pop()
        # A correlation of one may have been rounded up.
        formulas[-1].checked(shared / (1 + 1e-9), {x: at[x] for x in equations.states})
    widths = [high - low for low, high in equations.ranges(numbers)] * 2
    scaled = [values / width for values, width in zip(found, widths, strict=True)]
    return Motion(scaled[: equations.count], scaled[equations.count :], shared)


def _statistics(problem: Problem, laws: Mapping[str, Law]) -> dict[str, Moment]:
    spreads = statistics.spreads_of(laws, problem)
    return {name: Moment(x, spreads[name]) for name, x in statistics.of_laws(problem, laws).items()}


class _Population:
    """The density on one grid of the unit box, and the moments under it."""

    def __init__(
        self,
        equations: Equations,
        terms_on: TermsOn,
        numbers: Numbers,
        margins: Margins,
        axes: list[np.ndarray],
    ) -> None:
        masses = stationary_masses(partial(motion_of, equations, terms_on, numbers), axes)
        self.axes, self.g = axes, masses / trapezoid_weights(axes)
        given = equations.points(np.ix_(*axes), terms_on(_inside(axes, margins)), numbers)
        nodes = {x: np.unique(given.pop(x)) for x in equations.states}
        problem, beside = equations.problem, Beside(nodes)
        self.moments = moments_of(problem.integrands(), beside, masses, given, ())
        self.moments |= _statistics(problem, statistics.laws_of(problem, beside, masses, given))
        for (name, mean), x in zip(
            means(nodes, masses).items(), np.ix_(*nodes.values()), strict=True
        ):
            self.moments[name] = Moment(mean, float((masses * abs(x - mean)).sum()))


def moments_at(
    equations: Equations,
    shares: Sequence[np.ndarray],
    terms: Terms,
    numbers: Numbers,
    masses: np.ndarray,
) -> dict[str, Moment]:
    """From the masses at the points of a quadrature."""
    formulas, points = equations.problem.outputs.moments, equations.points(shares, {}, numbers)
    values = equations.values(list(formulas.values()), shares, terms, numbers)
    integrands = dict(zip(formulas, values, strict=True))
    integrands |= {f"mean_{state}": points[state] for state in equations.states}
    found = {}
    for name, x in integrands.items():
        x = np.where(np.isfinite(x) | (masses > NO_MASS), x, 0)
        mean = float(np.vdot(masses, x))
        found[name] = Moment(mean, float(np.vdot(masses, np.abs(x - mean))))
    return found


def _stationary(
    equations: Equations,
    terms_on: TermsOn,
    numbers: Numbers,
    margins: Margins,
    axes: list[np.ndarray],
    cells: int,
) -> tuple[np.ndarray, dict[str, Moment]]:
    """g on the unit box. With two states it is extrapolated from two coarser grids."""
    on = partial(_Population, equations, terms_on, numbers, margins)
    if len(axes) == 1:
        return (only := on(axes)).g, only.moments
    from scipy.interpolate import RectBivariateSpline

    maps = plane_gradings(partial(motion_of, equations, terms_on, numbers), axes)
    fine, coarse = (on([x.nodes(n) for x in maps]) for n in (cells, cells // 2))
    one, other = (RectBivariateSpline(*x.axes, x.g)(*axes) for x in (fine, coarse))
    g = np.maximum(one + (one - other) / 3, 0)
    return g / (g * trapezoid_weights(axes)).sum(), {
        name: Moment(x.mean + (x.mean - coarse.moments[name].mean) / 3, x.spread)
        for name, x in fine.moments.items()
    }


def constants(equations: Equations, numbers: Numbers) -> dict[str, float]:
    """The unknown numbers, and the definitions that depend on no state."""
    problem = equations.problem
    return {**numbers} | {
        k: problem.number(x, numbers) for k, x in problem.outputs.constants.items()
    }


def _distinct(shares: np.ndarray, low: float, high: float) -> np.ndarray:
    """Without the nodes that rounding would merge in the model's own units."""
    if not low:
        return shares
    least = 4e-15 * max(abs(low), abs(high)) / (high - low)
    kept = shares[np.unique(np.round(shares / least), return_index=True)[1]]
    return np.append(kept[np.diff(kept, append=np.inf) > least / 4][:-1], 1.0)


def answer(
    equations: Equations,
    terms_on: TermsOn,
    numbers: Numbers,
    axes: list[np.ndarray],
    density_cells: int | None = PLANE_CELLS,
    degenerate: Sequence[bool] | None = None,
    margins: Margins = (),
    stationary: Stationary | None = None,
) -> Answer:
    """On a grid of the unit box. Without `density_cells`, only the unknowns are given.

    If told which of its ends are `degenerate`, a lone state gets more nodes for the density. That
    is solved for on the grid, unless it is given as `stationary`.
    """
    problem, has_moments = equations.problem, bool(equations.problem.outline.moments)
    if degenerate and density_cells and has_moments and len(axes) == 1:
        with suppress(NoDensity):
            axes = [
                line_nodes(partial(motion_of, equations, terms_on, numbers), axes[0], degenerate)
            ]
    box = equations.box(numbers)
    axes = [_distinct(x, *ends) for x, ends in zip(axes, box.values(), strict=True)]
    terms = terms_on(axes)
    nodes = {
        x: low * (1 - s) + high * s for (x, (low, high)), s in zip(box.items(), axes, strict=True)
    }
    fields, scalars = {x: terms[Term(x)] for x in equations.unknowns}, constants(equations, numbers)
    if density_cells is None:
        return Answer(nodes, fields, scalars)
    missing, moments = None, dict[str, Moment]()
    try:
        if not has_moments:
            raise NoDensity(NO_MOMENTS)
        on_grid = partial(_stationary, equations, terms_on, numbers, margins, cells=density_cells)
        g, moments = (stationary or on_grid)(axes)
        fields["g"] = g / np.prod([high - low for low, high in box.values()])
        fields["g_c"] = cumulative(fields["g"], list(nodes.values()))
        if missed := problem.outputs.statistics.keys() - moments.keys():
            # A quadrature gives only means.
            given = equations.points(np.ix_(*axes), terms_on(_inside(axes, margins)), numbers)
            given = {name: x for name, x in given.items() if name not in nodes}
            masses = g * trapezoid_weights(axes)
            laws = statistics.laws_of(problem, Beside(nodes), masses, given, missed)
            moments |= _statistics(problem, laws)
        scalars |= {"mass": 1.0} | {
            k: moments[k].mean for k in problem.outline.moments if k in moments
        }
        spreads = statistics.spreads_of_derived(
            problem, scalars, {k: x.spread for k, x in moments.items()}
        )
        moments |= {
            k: Moment(x, spreads[k]) for k, x in statistics.derived(problem, scalars).items()
        }
        scalars |= {name: moments[name].mean for name in spreads}
    except NoDensity as error:
        missing = str(error)
    defined = limits = equations.defined_fields(np.ix_(*axes), terms, numbers, terms_on)
    if np.any(margins) and defined:
        inside = terms_on(_inside(axes, margins))
        limits = equations.defined_fields(np.ix_(*axes), inside, numbers, terms_on)
    fields |= {k: np.where(np.isfinite(x + defined[k]), x, np.nan) for k, x in limits.items()}
    spreads = {name: x.spread for name, x in moments.items()}
    # A number that comes out near zero is known only beside the size that it was guessed to have.
    spreads |= {
        k: abs(x) or 1.0
        for k, x in equations.guessed_numbers.items()
        if abs(numbers[k]) < 1e-6 * (abs(x) or 1.0)
    }
    caveats = [missing] if missing and has_moments else []
    caveats += faults.far_from_guess(equations, numbers)
    return Answer(nodes, fields, scalars, caveats, missing, spreads)
