"""Means at later dates, their slopes, and times of passage, by Kolmogorov's backward equation."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..fd.core import direct
from ..fd.core.backward import Step
from ..fd.core.kernels import interruptible
from ..fd.following import Chain, Sampled, jumps_of
from ..models import InputError, MacropinnWarning, Model
from ..models.contract import TIME
from ..models.idle_state import IDLE
from .refinement import POSSIBLE, Chains, Refined
from .subject import Quantity, Subject, name_of

STEPS, MOST_DOUBLINGS = 3, 14
"""Time is cut into spans that double in length. Each has so many steps on the coarsest grid."""
DATED_STEPS = 8
"""Over a transition, on the coarsest grid."""
LEAK = 1e-13
"""A rate of death that keeps the equations solvable where some paths never end."""
ON_THE_BORDER = 1e-10
"""Relative: the rounding within which a node is on the border of a set."""
SURE = 1e-4
"""A set that is missed with a smaller chance is taken to be reached."""


def _at_the_end(subject: Subject, quantity: Quantity, chain: Chain) -> np.ndarray:
    """The quantity, and one. Their expectations give its mean among those who are still there."""
    values = chain.averaged(subject.table(quantity, chain.solved))
    return np.array([values, np.ones(values.shape)]) * ~chain.motion.stops


def _moved(step: Step, pair: np.ndarray) -> np.ndarray:
    motion = step.motion
    leaves = motion.stops.any() or np.any(motion.death) or not pair[1].all()
    return np.array([step(pair[0]), step(pair[1]) if leaves else pair[1]])


def _in_a_steady_state(chain: Chain, pair: np.ndarray, times: np.ndarray, level: int) -> np.ndarray:
    found, steps = np.repeat(pair[None], times.size, axis=0), STEPS << level
    if not times[-1]:
        return found
    doublings = min(int(np.ceil(np.log2(times[-1] / times[times > 0][0]))), MOST_DOUBLINGS)
    for start, end in pairwise([0, *times[-1] / 2.0 ** np.arange(doublings, -1, -1)]):
        step, trail = Step(chain.motion, (end - start) / steps), [pair]
        for _ in range(steps):
            trail.append(pair := _moved(step, pair))
        if (own := (times > start) & (times <= end)).any():
            found[own] = CubicSpline(np.linspace(start, end, steps + 1), trail)(times[own])
    return found


def _over_a_transition(
    subject: Subject, quantity: Quantity, chains: Chains, times: np.ndarray, level: int
) -> np.ndarray:
    dates = subject.answer.axes[TIME]
    dates = dates[: np.searchsorted(dates, times[-1]) + 1]
    places = np.linspace(0, dates.size - 1, (DATED_STEPS << level) + 1)
    parts = [np.interp(places, np.arange(dates.size), dates), jumps_of(dates), times]
    edges = np.unique(np.concatenate(parts).clip(0, times[-1]))
    found = np.array([_at_the_end(subject, quantity, chains(t)) for t in times])
    for end, start in pairwise(edges[::-1]):
        step = Step(chains((start + end) / 2).motion, end - start)
        for k in np.flatnonzero(times >= end):
            found[k] = _moved(step, found[k])
    return found


def _expectations(
    subject: Subject, quantity: Quantity, times: np.ndarray, chains: Chains, level: int
) -> np.ndarray:
    """After the grid's axes come the times, and then the pair of `_at_the_end`."""
    if subject.problem.time:
        found = _over_a_transition(subject, quantity, chains, times, level)
    else:
        pair = _at_the_end(subject, quantity, chain := chains(0.0))
        found = _in_a_steady_state(chain, pair, times, level)
    return np.moveaxis(found, (0, 1), (-2, -1))


def _among(totals: np.ndarray, chances: np.ndarray, least: float) -> np.ndarray:
    return totals / np.where(chances > least, chances, np.nan)


@interruptible()
def expected(
    solution: xr.Dataset, name: Quantity, times: Any, *, model: Model | None = None
) -> xr.DataArray:
    """The mean of a quantity at each of the `times`, from each state at time zero.

    `name` is that of a state, a control, a definition or a moment, or a function that takes some
    of those by name. If agents die or exit, the mean is among those who are still there, and the
    name "exits" gives the chance of having left. The mean u solves u_t = A u, from the quantity
    itself. The result states its `uncertainty` and its `relative_uncertainty` on the focus.

    Args:
        solution: A result of `fd.solve` or `pinn.solve`.
        name: A state, a field or a moment's function, by name; or a function that takes some of
            these.
        times: The times at which the mean is wanted.
        model: Needed only for a solution of your own model that was read from a file.

    Returns:
        An array along `t` and the states.

    Example:
        >>> model = models.Diffusion(
        ...     states={"x": (-4, 4)},
        ...     drift={"x": lambda x: -x},
        ...     volatility={"x": 1.0},
        ...     payoff=lambda x: x,
        ...     discount=0.1,
        ... )
        >>> later = dynamics.expected(fd.solve(model), "x", times=[1.0])
        >>> round(float(later.interp(x=1.0)[0]), 3)  # exp(-1)
        0.368
    """
    subject = Subject(solution, model, "dynamics.expected")
    dates, is_chance = subject.times(times), name == "exits"
    quantity = (lambda: 1.0) if is_chance else name
    first = subject.table(quantity, subject.solved)

    def finish(parts: np.ndarray, axes: Sequence[np.ndarray], least: float) -> np.ndarray:
        totals, chances = parts[..., 0], parts[..., 1]
        found = (1 - chances).clip(0, 1) if is_chance else _among(totals, chances, least)
        # At time zero nothing need be computed, and a jump between the nodes is no error.
        if not dates[0]:
            exits = subject.solved.answer.fields.get("exits", 0 * first)
            known = Sampled(subject.solved.axes[: len(axes)], exits if is_chance else first)
            found[..., 0] = known.on(axes)
        return found

    refined = Refined(subject, partial(_expectations, subject, quantity, dates), finish, quantity)
    label = "the chance of having left" if is_chance else f"the expected {name_of(name)}"
    return refined.result(name_of(name), label, {TIME: dates})


@interruptible()
def impulse_response(
    solution: xr.Dataset, name: Quantity, times: Any, *, model: Model | None = None
) -> xr.DataArray:
    """The first-order change in `expected`, for one unit of a Brownian shock at time zero.

    It is the state's volatility times the slope of `expected` in that state (Borovicka, Hansen and
    Scheinkman, 2014). The dimension `shock` names each state that has a volatility. A shock moves
    its own state alone, even if it is correlated with another.

    Args:
        solution: A result of `fd.solve` or `pinn.solve`.
        name: A state, a field or a moment's function, by name; or a function that takes some of
            these.
        times: The times at which the response is wanted.
        model: Needed only for a solution of your own model that was read from a file.

    Returns:
        An array along `shock`, `t` and the states.

    Example:
        >>> model = models.Diffusion(
        ...     states={"x": (-4, 4)},
        ...     drift={"x": lambda x: -x},
        ...     volatility={"x": 1.0},
        ...     payoff=lambda x: x,
        ...     discount=0.1,
        ... )
        >>> response = dynamics.impulse_response(fd.solve(model), "x", times=[1.0])
        >>> round(response.interp(x=0.0).item(), 3)  # exp(-1)
        0.368
    """
    subject = Subject(solution, model, "dynamics.impulse_response")
    dates, problem = subject.times(times), subject.problem
    is_calm = zip(problem.states, problem.has_zero_volatility, strict=True)
    if not (shocks := [state for state, calm in is_calm if not calm and state != IDLE]):
        raise InputError(
            "No state of this model has a volatility, so it has no Brownian shock. The response to "
            "a jump is the difference of dynamics.expected between the states after and before it."
        )

    def measure(chains: Chains, level: int) -> np.ndarray:
        pairs, chain, found = _expectations(subject, name, dates, chains, level), chains(0.0), []
        means = _among(pairs[..., 0], pairs[..., 1], POSSIBLE)
        for axis in map(problem.states.index, shocks):
            volatility = chain.values(problem.process.volatility[axis])[..., None]
            found.append(volatility * _slopes(means, chain.grid.axes[axis], axis))
        return np.stack([*found, pairs[..., 1]], -2)

    def finish(parts: np.ndarray, _: Sequence[np.ndarray], least: float) -> np.ndarray:
        return np.where(parts[..., -1:, :] > least, parts[..., :-1, :], np.nan)

    refined = Refined(subject, measure, finish, name)
    more = {"shock": shocks, TIME: dates}
    return refined.result(name_of(name), f"the response of {name_of(name)}", more)


def _slopes(values: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    """Central; and of first order beside a node with no value."""
    along, found = values.swapaxes(0, axis), np.gradient(values, x, axis=axis, edge_order=2)
    rises = (np.diff(along, axis=0).T / np.diff(x)).T
    for beside in (np.concatenate([rises, rises[-1:]]), np.concatenate([rises[:1], rises])):
        found = np.where(np.isnan(found), beside.swapaxes(0, axis), found)
    return found


def _ranges(until: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    example = 'such as until={"x": (0.0, 0.2)}, or for a regime, until={"z": 1.5}'
    if not isinstance(until, Mapping) or not until:
        raise InputError(f"until gives a range for one or more states, {example}.")
    found = {}
    for name, given in until.items():
        try:
            low, high = given if np.ndim(given) else (given, given)
            ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            ends = np.nan, np.nan
        if not ends[0] <= ends[1]:
            raise InputError(f"until['{name}'] must be a range (low, high), {example}.")
        found[name] = ends
    return found


def _borders(subject: Subject, ranges: Mapping[str, tuple[float, float]]) -> dict[str, list[float]]:
    """Along each state, the places where the set begins or ends, as far as they can be told."""
    states, x = subject.problem.states, subject.solved.axes[0]
    found = {state: [*ranges.get(state, ())] for state in states}
    for name in ranges.keys() - subject.problem.dimensions if len(states) == 1 else ():
        lines = subject.table(name, subject.solved).reshape(x.size, -1)
        for gaps in (lines - end for end in ranges[name] if np.isfinite(end)):
            k, line = np.nonzero((gaps[1:] > 0) != (gaps[:-1] > 0))
            shares = gaps[k, line] / (gaps[k, line] - gaps[k + 1, line])
            found[states[0]] += (x[k] + shares * (x[k + 1] - x[k])).tolist()
    return found


@interruptible()
def passage_time(
    solution: xr.Dataset, until: Mapping[str, Any], *, model: Model | None = None
) -> xr.DataArray:
    """The mean time until a set is first reached, from each state. It solves A u = -1 outside it.

    `until` gives a range (low, high) for one or more states, or for other quantities as in
    `expected`, and all of them must hold. The coordinate `probability` is the chance of ever
    getting there. Where that is less than one, the mean is among the paths that do.

    Args:
        solution: A result of `fd.solve` or `pinn.solve`.
        until: The range (low, high) of each quantity that defines the set. None is an open end.
        model: Needed only for a solution of your own model that was read from a file.

    Returns:
        An array along the states.

    Example:
        >>> model = models.Diffusion(
        ...     states={"x": (-4, 4)},
        ...     drift={"x": lambda x: -x},
        ...     volatility={"x": 1.0},
        ...     payoff=lambda x: x,
        ...     discount=0.1,
        ... )
        >>> wait = dynamics.passage_time(fd.solve(model), until={"x": (None, 0.0)})
        >>> bool(wait.interp(x=2.0) > wait.interp(x=1.0) > 0)
        True
    """
    subject = Subject(solution, model, "dynamics.passage_time")
    subject.require_steady()
    ranges = _ranges(until)

    def target_on(chain: Chain) -> np.ndarray:
        found = np.ones(chain.grid.shape, bool)
        for name, (low, high) in ranges.items():
            values = chain.read(subject.table(name, chain.solved))
            margin = ON_THE_BORDER * np.abs(values)
            found &= (values >= low - margin) & (values <= high + margin)
        return found

    def measure(chains: Chains, level: int) -> np.ndarray:
        (generator, death, stops), target = (chain := chains(0.0)).motion, target_on(chain)
        if not target.any():
            raise InputError(f"No state of the solution lies in the set {dict(until)}.")
        none = np.zeros(target.shape)
        solver = direct.solver(generator, none + death + LEAK, stops | target)
        chances = solver.values(none, 1.0 * target)
        return np.stack([solver.values(chances, none), chances], -1)

    def finish(parts: np.ndarray, _: Sequence[np.ndarray], least: float) -> np.ndarray:
        found = _among(parts[..., 0].clip(0), parts[..., 1], least)
        return np.where(np.isnan(found), np.inf, found)

    refined = Refined(subject, measure, finish, pins=_borders(subject, ranges))
    if (least := refined.rows[-1].on(refined.focus)[..., 1].min()) < 1 - SURE:
        warnings.warn(
            f"The set is not always reached: from some states the chance is {max(least, 0):.3g}. "
            "The mean time is that of the paths which reach it. See the coordinate `probability`.",
            MacropinnWarning,
            stacklevel=4,
        )
    found = refined.result("passage_time", "the mean time of passage")
    return found.assign_coords(probability=subject.labelled(refined.parts[..., 1].clip(0, 1)))
