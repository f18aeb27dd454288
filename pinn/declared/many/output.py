"""The solution that a function of many states gives: at any points, and as a dataset."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ....data import datasets
from ....data.answers import agents as results
from ....models.contract import POINT, Answer
from ....problem.lowering import as_declared
from ..auditing.exits import ExitSet
from ..scattered.derivatives import Smooth
from ..scattered.equations import Equations
from ..scattered.walk import even_points
from ..sites import mesh

SCATTERED_POINTS, CHUNK = 2000, 16_384
GRID_NODES = {1: 2001, 2: 201, 3: 49}
NO_DENSITY = (
    "The PINN finds no stationary density in more than two continuous states, nor where v spans "
    "many decades on an infinite range. The classical solver may."
)


def _fields(
    equations: Equations, function: Smooth, x: np.ndarray, regime: np.ndarray, order: int
) -> dict[str, np.ndarray]:
    """v with its derivatives, the controls and `exits`."""
    model, v = equations.model, function(x, order)
    named, exits = equations.with_value(x, regime, v), np.zeros(len(x), bool)
    taken = {(), *((k,) for k in range(equations.count)), *equations.pairs}
    found = {k: named[k] for k, axes in model.derivatives.items() if tuple(sorted(axes)) in taken}
    found = {"v": named["v"]} | (found if order == 2 else {})
    if model.controls:
        found |= equations.motion(x, regime, v).controls
    if model.exit_value is not None:
        exits = ExitSet(equations, function).holds(x, regime, v)
        floor = equations.values(["exit_value"], named)[0]
        found["v"] = np.where(exits, floor, np.maximum(found["v"], floor))
    for side, axis in np.argwhere(equations.stops):
        if (k := np.flatnonzero(x[:, axis] == equations.ends[side, axis])).size:
            role = model.end_role(model.continuous[axis], side)
            found["v"][k] = equations.values([role], equations.named(x[k], regime[k]))[0]
    return found | {"exits": exits}


def _in_chunks(
    equations: Equations, function: Smooth, x: np.ndarray, regime: np.ndarray, order: int
) -> dict[str, np.ndarray]:
    parts = [
        _fields(equations, function, x[k : k + CHUNK], regime[k : k + CHUNK], order)
        for k in range(0, max(len(x), 1), CHUNK)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def at_points(
    equations: Equations, function: Smooth, points: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """For points in the order of the model's states."""
    model = equations.model
    named = dict(zip(model.states, points, strict=True))
    x = np.transpose([named[state] for state in model.continuous])
    return _in_chunks(equations, function, x, model.regime_at(named), 2)


def _on_grid(equations: Equations, function: Smooth) -> Answer:
    model, count = equations.model, len(equations.regimes)
    axes = list(np.linspace(equations.focus[0], equations.focus[1], GRID_NODES[equations.count]).T)
    x = np.transpose(mesh(axes)).repeat(count, axis=0)
    order = 2 if model.exit_value is not None else equations.control_order * bool(model.controls)
    found = _in_chunks(equations, function, x, np.arange(len(x)) % count, order)
    axes += model.regimes.values()
    fields = {name: each.reshape([x.size for x in axes]) for name, each in found.items()}
    return results.answer(as_declared(model), axes, fields, {}, model.escapes or NO_DENSITY)


def _scattered(equations: Equations, function: Smooth) -> Answer:
    model, rng = equations.model, np.random.default_rng(0)
    x = equations.focus[0] + equations.widths * even_points(SCATTERED_POINTS, equations.count, rng)
    regime = np.arange(len(x)) % len(equations.regimes)
    given = _in_chunks(equations, function, x, regime, 2)
    given |= {
        state: each for state, each in equations.named(x, regime).items() if state in model.states
    }
    fields = {name: given[name] for name in (*model.states, "v", *model.controls)}
    fields["exits"] = given.pop("exits").astype(np.int8)
    for name, role in model.narrow_definitions.items():
        if model.scope.needs[role]:
            values = model.scope.evaluate(
                role, dict.fromkeys(model.derivatives, x[:, 0] * np.nan) | given
            )
            fields[name] = np.where(np.isfinite(values), values, np.nan)
    return Answer(
        {POINT: np.arange(len(x))},
        fields,
        results.completed(as_declared(model), {}),
        (),
        NO_DENSITY,
    )


def dataset(equations: Equations, function: Smooth) -> xr.Dataset:
    make = _on_grid if equations.model.fits_a_grid else _scattered
    return datasets.assemble(equations.model, make(equations, function))
