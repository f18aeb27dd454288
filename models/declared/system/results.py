"""What a `System`'s solution holds, as both families of solvers write it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ...contract import Answer
from ...quadrature import cumulative, means, trapezoid_weights
from ..functions import require_everywhere
from ..moments import Beside, Moment, moments_of
from ..ranges import CORRELATION_LIMITS
from . import faults
from .declaration import Term
from .density import Motion, NoDensity, line_nodes, plane_gradings, stationary_masses
from .equations import Equations, Numbers, Terms

TermsOn = Callable[[Sequence[np.ndarray]], Terms]
"""A solution's terms on a tensor grid of the unit box."""

NO_MOMENTS = (
    "There is no stationary density, since the model declares no moments. That is right where the "
    "state jumps or stops at an end. If it reflects, give drift, volatility and moments."
)
PLANE_CELLS = 192
"""The most along each of two states, for the density."""


def _motion(
    equations: Equations, terms_on: TermsOn, numbers: Numbers, axes: Sequence[np.ndarray]
) -> Motion:
    roles = [f"{kind}['{x}']" for kind in ("drift", "volatility") for x in equations.states]
    shares, terms = np.ix_(*axes), terms_on(axes)
    found = equations.values([*roles, "correlation"], shares, terms, numbers)
    at = equations.points(shares, {}, numbers)
    states = {x: at[x] for x in equations.states}
    for role, values in found.items():
        if not np.isfinite(values).all():
            raise NoDensity(f"There is no stationary density: {role} is not finite in the box.")
    shared = found["correlation"]
    require_everywhere(abs(shared) <= 1 + 1e-9, "correlation", shared, states, CORRELATION_LIMITS)
    widths = [high - low for low, high in equations.ranges(numbers)] * 2
    scaled = [found[role] / width for role, width in zip(roles, widths, strict=True)]
    return Motion(scaled[: equations.count], scaled[equations.count :], shared)


class _Population:
    """The density on one grid of the unit box, and the moments under it."""

    def __init__(
        self, equations: Equations, terms_on: TermsOn, numbers: Numbers, axes: list[np.ndarray]
    ) -> None:
        masses = stationary_masses(partial(_motion, equations, terms_on, numbers), axes)
        self.axes, self.g, model = axes, masses / trapezoid_weights(axes), equations.model
        given = equations.points(np.ix_(*axes), terms_on(axes), numbers)
        nodes = {x: np.unique(given.pop(x)) for x in equations.states}
        self.moments = moments_of(model.scope, model.moments, Beside(nodes), masses, given, ())
        for (name, mean), x in zip(
            means(nodes, masses).items(), np.ix_(*nodes.values()), strict=True
        ):
            self.moments[name] = Moment(mean, float((masses * abs(x - mean)).sum()))


def _stationary(
    equations: Equations, terms_on: TermsOn, numbers: Numbers, axes: list[np.ndarray], cells: int
) -> tuple[np.ndarray, dict[str, Moment]]:
    """g on the unit box. With two states it is extrapolated from two coarser grids."""
    on = partial(_Population, equations, terms_on, numbers)
    if len(axes) == 1:
        return (only := on(axes)).g, only.moments
    from scipy.interpolate import RectBivariateSpline

    maps = plane_gradings(partial(_motion, equations, terms_on, numbers), axes)
    fine, coarse = (on([x(np.linspace(0, 1, n + 1)) for x in maps]) for n in (cells, cells // 2))
    one, other = (RectBivariateSpline(*x.axes, x.g)(*axes) for x in (fine, coarse))
    g = np.maximum(one + (one - other) / 3, 0)
    return g / (g * trapezoid_weights(axes)).sum(), {
        name: Moment(x.mean + (x.mean - coarse.moments[name].mean) / 3, x.spread)
        for name, x in fine.moments.items()
    }


def constants(equations: Equations, numbers: Numbers) -> dict[str, float]:
    """The unknown numbers, and the definitions that depend on no state."""
    model, known = equations.model, {name: np.array(x) for name, x in numbers.items()}
    roles = {name: role for name, role in model.scope.definitions.items() if not model.varies(name)}
    return {**numbers} | {k: float(model.scope.finite(role, known)) for k, role in roles.items()}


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
) -> Answer:
    """On a grid of the unit box. Without `density_cells`, only the unknowns are given.

    If told which of its ends are `degenerate`, a lone state gets more nodes for the density.
    """
    if degenerate and density_cells and equations.model.moments and len(axes) == 1:
        with suppress(NoDensity):
            axes = [line_nodes(partial(_motion, equations, terms_on, numbers), axes[0], degenerate)]
    model, box = equations.model, equations.box(numbers)
    axes = [_distinct(x, *ends) for x, ends in zip(axes, box.values(), strict=True)]
    terms = terms_on(axes)
    nodes = {
        x: low * (1 - s) + high * s for (x, (low, high)), s in zip(box.items(), axes, strict=True)
    }
    fields, scalars = {x: terms[Term(x)] for x in model.unknowns}, constants(equations, numbers)
    if density_cells is None:
        return Answer(nodes, fields, scalars)
    missing, moments = None, dict[str, Moment]()
    try:
        if not model.moments:
            raise NoDensity(NO_MOMENTS)
        g, moments = _stationary(equations, terms_on, numbers, axes, density_cells)
        fields["g"] = g / np.prod([high - low for low, high in box.values()])
        fields["g_c"] = cumulative(fields["g"], list(nodes.values()))
        scalars |= {"mass": 1.0} | {name: moments[name].mean for name in model.outline.moments}
    except NoDensity as error:
        missing = str(error)
    defined = equations.defined_fields(np.ix_(*axes), terms, numbers)
    fields |= {name: np.where(np.isfinite(x), x, np.nan) for name, x in defined.items()}
    spreads = {name: x.spread for name, x in moments.items()}
    # A number that comes out near zero is known only beside the size that it was guessed to have.
    spreads |= {
        k: abs(x) or 1.0
        for k, x in model.guessed_numbers.items()
        if abs(numbers[k]) < 1e-6 * (abs(x) or 1.0)
    }
    caveats = [missing] if missing and model.moments else []
    caveats += faults.far_from_guess(equations, numbers)
    return Answer(nodes, fields, scalars, caveats, missing, spreads)
