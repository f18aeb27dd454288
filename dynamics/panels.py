"""Simulated agents, with their states, controls and definitions at given dates."""

import warnings
from collections.abc import Mapping
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.answers.agents import MUCH_AT_A_WALL, NEAR_A_CUT
from ..fd.core.kernels import interruptible
from ..fd.following import dates_of
from ..fd.solved import Solved
from ..fd.walls import Walls
from ..models import InputError, MacropinnWarning, Model
from ..models.contract import TIME
from ..models.errors import require_choice, require_count, require_seed
from ..models.idle_state import IDLE
from ..problem.actions import WAITS
from .kernel import DIED, DONE, MET_A_WALL, Agents, Tables, advance
from .subject import Subject

PATH = "path"
MOST_VALUES = 10**8
"""Paths times dates. Each variable then takes 800 MB."""
BETWEEN_WALLS, BESIDE_A_CURVE = 0.1, 0.005
"""The longest move of a step, as a share of the usual distance between two walls: so that it meets
one at most; and in several states, if agents exit or act on a curve."""
CHUNK = 2**18
"""Points at which the variables are read at once."""


def _regime_shape(solved: Solved) -> list[int]:
    return [x.size for x in solved.problem.regimes.values()] or [1]


def _points(solved: Solved, places: np.ndarray, regimes: np.ndarray) -> np.ndarray:
    """With a column for each state. `regimes` number their combinations."""
    own = zip(
        solved.problem.regimes.values(),
        np.unravel_index(regimes, _regime_shape(solved)),
        strict=False,
    )
    return np.column_stack([places, *(np.asarray(x)[k] for x, k in own)])


def _regimes_at(solved: Solved, points: np.ndarray) -> np.ndarray:
    count = len(solved.problem.states)
    places: list[Any] = [*map(np.searchsorted, solved.middles[count:], points.T[count:])]
    return np.ravel_multi_index(places or [np.zeros(len(points), int)], _regime_shape(solved))


def _tables(walls: Walls) -> Tables:
    solved, problem, process = walls.solved, walls.problem, walls.problem.process
    shape, count, none = walls.exits.shape, len(problem.states), np.zeros(walls.exits.shape)
    strides = np.array([prod(shape[k + 1 :]) for k in range(len(shape))])
    pairs = [process.correlations.get(pair) for pair in ((0, 1), (0, 2), (1, 2))]
    columns = [
        solved.table(x) if x else none for x in (*process.drift, *process.volatility, *pairs)
    ]
    shifts = []
    for state, start, end, rate in process.switches:
        columns.append(
            solved.table(rate) * (solved.at_nodes[state] == problem.regimes[state][start])
        )
        shifts.append((end - start) * strides[problem.dimensions.index(state)])
    columns += [
        solved.table(x) if x else none for x in (process.death, *(x.rate for x in process.jumps))
    ]
    longest, spans, index = max(shape[:count]), [], []
    for x, interval in zip(solved.axes, problem.intervals, strict=False):
        low, high = interval.focus if problem.objective else x[[0, -1]]
        cells = np.searchsorted(x, np.linspace(low, high, 2 * longest), "right") - 1
        spans.append([low, high - low])
        index.append(np.array([0, *cells, x.size]).clip(0, x.size - 2))
    has_curves = count > 1 and (
        process.actions or (problem.objective and problem.objective.exit_value)
    )
    widths = np.minimum(np.ptp(walls.walls, axis=-1), np.array(spans)[:, 1]).reshape(-1, count)
    widths = np.array([np.median(x[x > 0]) for x in widths.T])
    return Tables(
        np.array([np.pad(x, (0, longest - x.size), "edge") for x in solved.axes[:count]]),
        np.array(shape[:count]),
        np.array(spans, float),
        np.array(index),
        strides[:count],
        np.stack(columns, -1).reshape(none.size, -1),
        np.array(shifts, np.int64),
        np.zeros(none.size),
        widths * (BESIDE_A_CURVE if has_curves else BETWEEN_WALLS),
        np.ascontiguousarray(walls.walls).reshape(none.size, count, 2),
        np.ascontiguousarray(walls.stops).reshape(none.size, count, 2),
        (walls.jumps.acts != WAITS).ravel(),
    )


def _drawn(subject: Subject, count: int, rng: np.random.Generator) -> np.ndarray:
    """From g, which is linear between the nodes. An atom stays on its end."""
    solved, problem = subject.solved, subject.problem
    masses = subject.masses(solved, "Give start= a value for each state.")
    nodes = np.unravel_index(
        rng.choice(masses.size, count, p=masses.ravel() / masses.sum()), masses.shape
    )
    points = np.transpose([np.asarray(x)[k] for x, k in zip(solved.axes, nodes, strict=True)])
    for axis, (state, x, k) in enumerate(zip(problem.states, solved.axes, nodes, strict=False)):
        behind, ahead = x[(k - 1).clip(0)], x[(k + 1).clip(0, x.size - 1)]
        is_held = np.isin(
            k, [side * (x.size - 1) for s, side in problem.outputs.atoms.values() if s == state]
        )
        points[:, axis] = np.where(is_held, x[k], rng.triangular(behind, x[k], ahead))
    return points


def _given(subject: Subject, start: Mapping[str, Any], count: int) -> np.ndarray:
    if not isinstance(start, Mapping):
        raise InputError('start gives each state a value, or one for each path: {"x": 1.0}.')
    axes, start, columns = subject.solved.answer.axes, {**start}, []
    for name in start:
        require_choice("state in start", name, [x for x in axes if x != IDLE])
    if missing := [x for x in axes if x not in start and x != IDLE]:
        raise InputError(f"start needs a value for each state, and lacks {', '.join(missing)}.")
    for state, x in axes.items():
        try:
            values = np.broadcast_to(np.asarray(start.get(state, 0.5), float), count)
        except (TypeError, ValueError):
            raise InputError(f"start['{state}'] must be a number, or {count} of them.") from None
        if (
            state in subject.problem.regimes
            and not np.isclose(values[:, None], x).any(axis=1).all()
        ):
            raise InputError(f"start['{state}'] must be one of its regimes, {x.tolist()}.")
        margin = 1e-8 * np.ptp(x)
        if not ((values >= x[0] - margin) & (values <= x[-1] + margin)).all():
            raise InputError(f"start['{state}'] must lie in [{x[0]:g}, {x[-1]:g}].")
        columns.append(values.clip(x[0], x[-1]))
    return np.transpose(columns)


def _run(
    walls: Walls,
    agents: Agents,
    end: float,
    times: np.ndarray,
    panel: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """The model's own jumps and actions draw from SciPy's laws, and so are made between calls."""
    solved, tables, active = walls.solved, _tables(walls), np.flatnonzero(agents.events == DONE)
    is_new = True
    while active.size:
        points = _points(solved, agents.places[active], agents.regimes[active])
        events = agents.events[active]
        has_ended = events == MET_A_WALL
        if walls.problem.process.has_jumps:
            has_ended, _ = walls.jumps.moved(points, events, has_ended, rng)
            agents.places[active] = points[:, : tables.sizes.size]
            agents.regimes[active] = _regimes_at(solved, points)
        if is_new:
            solved.locate(points)
            has_ended |= solved.read(1.0 * walls.exits) >= 1
        agents.events[active[has_ended]] = DIED
        advance(tables, agents, active := active[~has_ended], end, times, panel, rng)
        active, is_new = active[~np.isin(agents.events[active], (DONE, DIED))], False


def _variables(subject: Subject, solved: Solved, panel: np.ndarray) -> dict[str, np.ndarray]:
    """At the points of a panel, with NaN for those who have left."""
    problem, rows = solved.problem, panel.reshape(-1, panel.shape[-1])
    outline = subject.model.outline
    hidden = {"v", "g", "g_c", "exits"} if problem.objective else {"g", "g_c"}
    hidden |= {outline.density, *(x.name for x in problem.process.actions)}
    names = [x for x in (*outline.states[outline.has_time :], *outline.fields) if x not in hidden]
    names = [x for x in names if x in subject.solution.variables]
    found = {name: np.full(len(rows), np.nan) for name in names}
    present = np.flatnonzero(~np.isnan(rows[:, 0]))
    for k in (present[first : first + CHUNK] for first in range(0, present.size, CHUNK)):
        solved.locate(_points(solved, rows[k, :-1], rows[k, -1].astype(int)))
        for name, values in found.items():
            formula = problem.outputs.definitions.get(name) if problem.objective else None
            if name in solved.here:
                values[k] = solved.here[name]
            else:
                values[k] = solved(formula) if formula else solved.read(subject.table(name, solved))
    return {name: x.reshape(panel.shape[:-1]) for name, x in found.items()}


def _warn_of_cuts(solved: Solved, panel: np.ndarray) -> None:
    """A path is turned back where the solution ends, though its range goes on."""
    for axis, side, end in solved.problem.cut_ends:
        interval, cut = solved.problem.intervals[axis], solved.axes[axis][-side]
        distances = (panel[..., axis] - interval.focus[side]) / (cut - interval.focus[side])
        share = (distances > NEAR_A_CUT).any(axis=1).mean()
        if end.is_infinite and share > MUCH_AT_A_WALL:
            warnings.warn(
                f"The solution ends at {interval.name} = {cut:g}, and {share:.1%} of the paths "
                "come near that cut, which holds them back. Widen the focus, or shorten the times.",
                MacropinnWarning,
                stacklevel=4,
            )


@interruptible()
def paths(
    solution: xr.Dataset,
    times: Any,
    count: int = 1000,
    start: Mapping[str, Any] | None = None,
    seed: int = 0,
    *,
    model: Model | None = None,
) -> xr.Dataset:
    """A panel of `count` agents: their states, controls and definitions along (`path`, `t`).

    At time zero they are drawn from g, unless `start` gives each state a value, or one for each
    path. If agents can die or exit, `exits` is one from then on, the other variables are NaN, and
    nobody takes their place. `.to_dataframe()` gives the panel to pandas.

    Args:
        solution: A result of `fd.solve` or `pinn.solve`.
        times: The times at which the agents are recorded.
        count: The number of agents.
        start: The value of each state at time zero.
        seed: Of the random numbers.
        model: Needed only for a solution of your own model that was read from a file.

    Returns:
        A dataset along (`path`, `t`).

    Example:
        >>> solution = fd.solve(models.by_name("leland"))
        >>> dynamics.paths(solution, times=[0, 1, 2], count=100)["x"].shape
        (100, 3)
    """
    subject = Subject(solution, model, "dynamics.paths")
    dates, problem, solved = subject.times(times), subject.problem, subject.solved
    require_count("count", count, 1, MOST_VALUES // dates.size)
    require_seed(seed)
    if PATH in (*problem.dimensions, *subject.answer.fields):
        raise InputError(f"dynamics.paths needs the name '{PATH}'. Rename it in the model.")
    rng, size = np.random.default_rng(seed), len(problem.states)
    points = _drawn(subject, count, rng) if start is None else _given(subject, start, count)
    places, regimes = np.ascontiguousarray(points[:, :size]), _regimes_at(solved, points)
    agents = Agents(places, regimes, np.zeros(count), np.full(count, DONE), np.zeros(count, int))
    panel = np.full((count, dates.size, size + 1), np.nan)
    # Between two dates of a transition, the motion is that of their middle.
    inner = dates_of(subject.answer) if problem.time else np.zeros(0)
    for first, last in pairwise([0.0, *inner[(inner > 0) & (inner < dates[-1])], dates[-1]]):
        _run(Walls(subject.at((first + last) / 2)), agents, last, dates, panel, rng)
    _warn_of_cuts(solved, panel)
    if problem.time:
        each = [_variables(subject, subject.at(t), panel[:, k]) for k, t in enumerate(dates)]
        found = {name: np.stack([x[name] for x in each], 1) for name in each[0]}
    else:
        found = _variables(subject, solved, panel)
    has_exit = problem.objective and problem.objective.exit_value
    if has_exit or problem.process.death or any(x.kind == "value" for *_, x in problem.ends):
        found["exits"] = np.isnan(panel[..., 0]).astype(np.int8)
    label = subject.model.outline.label
    variables = {k: ((PATH, TIME), x, {"long_name": label(k)}) for k, x in found.items()}
    result = xr.Dataset(variables, {PATH: np.arange(count), TIME: dates})
    return datasets.record(result, parameters=subject.model.to_dict(), settings={"seed": seed})
