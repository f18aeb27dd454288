"""The general recipe's networks, read at any points and on the grid of a result."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....data.answers import agents as results
from ....models import Value
from ....models.contract import Answer
from ....models.exits import exit_thresholds, named_thresholds
from ....models.moments import Beside
from ....models.quadrature import trapezoid_weights
from ....problem.lowering import as_declared
from ...core.network import Weights
from ...core.recipe import CHUNK, lattice, to_numpy
from ...declared.sites import Points, mesh
from . import choices
from .balance import entrants
from .density import GeneralDensity, Masses
from .population import cohort, population
from .space import Place
from .value import GeneralValue

OUTPUT_CELLS = {1: [8000], 2: [400, 200]}


def values_at(value: GeneralValue, weights: Weights, points: Points) -> dict[str, np.ndarray]:
    """v with its derivatives, the controls and `exits`, in every regime."""
    model, reading = value.model, value.read(weights, Place(value.space, points))
    exits = value.exit_set(weights, reading)
    found = {name: x.copy() for name, x in value.space.named(reading.v).items()}
    if value.exits:
        floor = to_numpy(reading.place.exit_value.value)
        found["v"] = np.where(to_numpy(exits), floor, np.maximum(found["v"], floor))
    found |= reading.motion.controls | {"exits": to_numpy(exits)}
    for state, side in model.ends:
        axis = model.dimensions.index(state)
        if not (on_end := points[axis] == model.box[state][side]).any():
            continue
        wall = Place(value.space, [x[on_end] for x in points])
        if isinstance(model.end(state, side), Value):
            found["v"][:, on_end] = wall.function(model.end_role(state, side))
        elif model.constrains(state, side):
            motion = choices.on_constraint(
                wall, value.v(weights, wall), value.space.farthest, axis, side
            )[0]
            for name, chosen in motion.controls.items():
                found[name][:, on_end] = chosen
    return found


def at_points(density: GeneralDensity, weights: Weights, points: Points) -> dict[str, Tensor]:
    """For points in the order of the model's states. g leaves the atoms out."""
    value, model = density.value, density.model
    named = dict(zip(model.states, points, strict=True))
    inside, regime = [named[state] for state in model.box], model.regime_at(named)
    found = values_at(value, weights, inside)
    if not density.missing(weights):
        masses = Masses(density, [cohort(value, weights, inside, np.ones(1))])
        found["g"] = masses.parted(to_numpy(masses(weights)))[0]
    return {name: torch.as_tensor(x[regime, np.arange(regime.size)]) for name, x in found.items()}


def atoms(density: GeneralDensity, weights: Weights) -> dict[str, np.ndarray]:
    """Along a lone state, the mass that sits on each end, in each regime."""
    model, found = density.model, {}
    for kind, (name, (state, side)) in enumerate(model.atoms.items(), 1):
        end = [np.array([model.box[state][side]])]
        masses = Masses(density, [cohort(density.value, weights, end, np.ones(1), kind)])
        (own,) = masses.parted(to_numpy(masses(weights)))
        found[name] = own.reshape([x.size for x in model.regimes.values()])
    return found


def on_grid(
    value: GeneralValue, weights: Weights, axes: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    points = mesh(axes)
    parts = [
        values_at(value, weights, [x[k : k + CHUNK] for x in points])
        for k in range(0, points[0].size, CHUNK)
    ]
    shape = [x.size for x in (*axes, *value.model.regimes.values())]
    return {name: np.hstack([x[name] for x in parts]).T.reshape(shape) for name in parts[0]}


def _thresholds(
    density: GeneralDensity, axes: Sequence[np.ndarray], fields: dict[str, np.ndarray]
) -> dict[str, float]:
    model = density.model
    if model.exit_value is None or len(axes) > 1:
        return {}
    surplus = fields["v"] - model.on_grid("exit_value", [*axes, *model.regimes.values()])
    return named_thresholds(exit_thresholds(axes[0], surplus, fields["exits"]))


def without_density(density: GeneralDensity, weights: Weights) -> dict[str, float]:
    """The scalars that v alone decides."""
    value, found = density.value, dict[str, float]()
    if density.space.count == 1 and value.exits:
        axes = density.knots(weights, OUTPUT_CELLS[1], None)
        found |= _thresholds(density, axes, on_grid(value, weights, axes))
    if value.model.entry is not None:
        inside = population(
            value, weights, density.knots(weights, density.cells(4), None), 3, everywhere=True
        )[0]
        at, flows = entrants(value, weights, inside)
        found |= results.entrant_value(flows, at.given["v"])
    return found


def _masses(
    density: GeneralDensity, weights: Weights, axes: Sequence[np.ndarray]
) -> tuple[np.ndarray, dict[str, float]]:
    """The mass that each node stands for, and that of each atom."""
    model, space = density.model, density.space
    found, atoms = (
        np.zeros((*(x.size for x in axes), len(space.regimes))),
        dict.fromkeys(model.atoms, 0.0),
    )
    # In strips, for the sake of memory.
    for k in range(0, axes[-1].size - 1, step := 20 if len(axes) > 1 else axes[0].size):
        edges = [*axes[:-1], axes[-1][k : k + step + 1]]
        masses = Masses(density, population(density.value, weights, edges, 3 - len(axes)))
        for each, part in zip(
            masses.cohorts, masses.parted(to_numpy(masses(weights))), strict=True
        ):
            if not all(
                ((x >= e[0]) & (x <= e[-1])).all()
                for x, e in zip(each.place.points, edges, strict=True)
            ):
                continue
            if each.kind:
                atoms[list(atoms)[each.kind - 1]] += part.sum()
            share_out(found, axes, each.place.points, part.T)
    return found.reshape(*found.shape[:-1], *(x.size for x in model.regimes.values())), atoms


def share_out(
    total: np.ndarray, axes: Sequence[np.ndarray], points: Points, masses: np.ndarray
) -> None:
    places = [
        np.interp(x, nodes, np.arange(nodes.size)) for x, nodes in zip(points, axes, strict=True)
    ]
    lefts = [x.astype(int).clip(0, nodes.size - 2) for x, nodes in zip(places, axes, strict=True)]
    for corner in np.ndindex(*[2] * len(axes)):
        nodes = tuple(left + k for left, k in zip(lefts, corner, strict=True))
        shares = np.prod(
            [1 - np.abs(x - node) for x, node in zip(places, nodes, strict=True)], axis=0
        )
        np.add.at(total, nodes, masses * shares[:, None])


def answer(density: GeneralDensity, weights: Weights) -> Answer:
    model, cells = density.model, OUTPUT_CELLS[density.space.count]
    inner = density.knots(
        weights, cells[:: -1 if density.space.still == [False, True] else 1], None
    )
    for ridge in (x for x in density.space.ridges if x.crossed.any()):
        steep = ridge.beside(lattice(4000, np.random.default_rng(0)))[ridge.axis]
        inner[ridge.axis] = np.union1d(
            inner[ridge.axis], np.quantile(steep, np.linspace(0.002, 0.9, 400))
        )
    fields, axes = on_grid(density.value, weights, inner), [*inner, *model.regimes.values()]
    scalars = without_density(density, weights)
    if not (missing := density.missing(weights)):
        masses, atoms = _masses(density, weights, inner)
        total = masses.sum() if model.entry is None else 1.0
        fields["g"] = masses / total / trapezoid_weights(axes)
        problem = as_declared(model)
        beside = Beside(results.named(problem, axes))
        scalars |= results.totals(problem, beside, masses / total, fields)
        scalars |= {name: x / total for name, x in atoms.items()}
    return results.answer(as_declared(model), axes, fields, scalars, missing)
