"""The consumption equivalent of a change (Lucas, 1987), for any payoff."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev

from ..data import datasets
from ..fd.core import direct
from ..fd.core.kernels import interruptible
from ..fd.following import Chain, Follower, Sampled
from ..models import InputError, Model
from ..models.declared.equilibrium import agents_of
from .refinement import Chains, Refined, distance, focus_of
from .subject import Subject

DEGREE = 12
"""Of the polynomial, in the log of the factor on consumption, that gives the value."""
NUDGE, ROOM, WIDEST = 1e-3, 2.0, 2.5
"""Of that log: its step for a first slope; how much further than that slope suggests it is tried;
and its largest size."""
NEWTON_STEPS = 12


def _gains(chain: Chain, consumption: str, logs: np.ndarray) -> np.ndarray:
    """What v gains if consumption is multiplied by exp(log), with all else as it was."""
    problem, (generator, death, stops) = chain.problem, chain.motion
    assert problem.objective
    scope = agents_of(problem.model).scope.at(problem.values)  # type: ignore[arg-type]
    points = {name: np.ravel(x) for name, x in chain.points.items()}
    role = scope.definitions.get(consumption)
    usual = scope.evaluate(role, points) if role else points[consumption]
    payoff, none = scope.evaluate("payoff", points), np.zeros(stops.shape)
    solver = direct.solver(generator, chain.values(problem.objective.discount) + death, stops)
    found = []
    for factor in np.exp(logs):
        with np.errstate(all="ignore"):
            gain = scope.evaluate("payoff", points | {consumption: factor * usual}) - payoff
        if (np.isnan(gain) & np.isfinite(payoff)).any():
            raise InputError(f"payoff has no value at {factor:.3g} times {consumption}.")
        found.append(
            solver.values(np.nan_to_num(gain, posinf=0, neginf=0).reshape(none.shape), none)
        )
    return np.stack(found, -1)


def _require_comparable(first: Subject, second: Subject, consumption: str) -> None:
    if not (first.problem.objective and second.problem.objective):
        raise InputError("dynamics.welfare needs a payoff and its value v, which a System lacks.")
    for own in (first, second):
        datasets.require_variables(own.solution, ["v"], own.purpose)
    shapes = [{k: x.size for k, x in own.problem.regimes.items()} for own in (first, second)]
    if first.problem.dimensions != second.problem.dimensions or shapes[0] != shapes[1]:
        raise InputError("dynamics.welfare needs two solutions with the same states and regimes.")
    scope = agents_of(first.problem.model).scope  # type: ignore[arg-type]
    taken = scope.uses("payoff") - scope.values.keys()
    if consumption not in taken:
        raise InputError(
            f"payoff does not take '{consumption}'. Give consumption= one of the states, controls "
            f"or definitions that it takes: {', '.join(sorted(taken)) or 'it has none'}."
        )
    if consumption in scope.uses("discount"):
        raise InputError(
            f"discount depends on {consumption}, so its equivalent is not linear in v."
        )


@interruptible()
def welfare(
    before: xr.Dataset,
    after: xr.Dataset,
    consumption: str = "c",
    *,
    model: Model | tuple[Model, Model] | None = None,
) -> xr.DataArray:
    """The lasting share of consumption that is worth as much as a change, at each state.

    With its consumption larger by this share at all dates, and all else as it was, an agent in the
    steady state `before` has the value that it has `after`. That is another steady state, or a
    transition, whose value at time zero is taken. Regimes are matched by their order. The result is
    NaN where `after` does not reach. If the two have different models, `model` may be a pair.

    Args:
        before: The solution of the first steady state.
        after: That of another steady state, or of a transition.
        consumption: The name of the variable that is consumption.
        model: Needed only for a solution of your own model that was read from a file.

    Returns:
        An array along the states. A gain of 1% is 0.01.

    Example:
        >>> households = models.by_name("huggett").agents.replace(r=0.03)
        >>> before, after = fd.solve(households), fd.solve(households.replace(z_low=0.11))
        >>> bool((dynamics.welfare(before, after) > 0).all())
        True
    """
    models = model if isinstance(model, tuple) else (model, model)
    first, second = (
        Subject(x, m, "dynamics.welfare") for x, m in zip((before, after), models, strict=True)
    )
    first.require_steady()
    _require_comparable(first, second, consumption)
    count, focus = len(first.problem.states), focus_of(first)
    old, new = (
        Sampled(x.solved.axes[:count], x.solved.answer.fields["v"]) for x in (first, second)
    )

    def change(axes: Sequence[np.ndarray]) -> np.ndarray:
        found = new.on(axes) - old.on(axes)
        for axis, (x, known) in enumerate(zip(axes, new.axes, strict=True)):
            found.swapaxes(0, axis)[(x < known[0]) | (x > known[-1])] = np.nan
        return found

    chain = Follower(first.solved).on(0)
    gains = _gains(chain, consumption, np.array([NUDGE]))[..., 0]
    slopes = Sampled(chain.grid.axes[:count], gains / NUDGE).on(focus)
    slopes = np.where(slopes > 0, slopes, np.nan)
    reach = np.clip(ROOM * distance(change(focus) / slopes, 0 * slopes)[0], NUDGE, WIDEST)
    places = chebyshev.chebpts2(DEGREE + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(places, DEGREE))

    def measure(chains: Chains, level: int) -> np.ndarray:
        return _gains(chains(0.0), consumption, reach * places)

    @np.errstate(all="ignore")
    def finish(gains: np.ndarray, axes: Sequence[np.ndarray], _: float) -> np.ndarray:
        series, wanted = np.moveaxis(gains @ to_series.T, -1, 0), change(axes)
        rises, x = chebyshev.chebder(series), np.zeros(wanted.shape)
        for _step in range(NEWTON_STEPS):
            gap = chebyshev.chebval(x, series, False) - wanted
            x = (x - gap / chebyshev.chebval(x, rises, False)).clip(-1, 1)
        return np.where(np.abs(x) < 1, np.expm1(reach * x), np.nan)

    # Each v has a relative error in the L2 norm, which is taken to be spread evenly over v's size.
    doubts = sum(own.stated("v") * np.abs(x.on(focus)) for own, x in ((first, old), (second, new)))
    other = distance(doubts / slopes, 0 * slopes) if np.isfinite(doubts).all() else np.inf
    refined = Refined(first, measure, finish)
    return refined.result("welfare", "the equivalent share of consumption", other=other)
