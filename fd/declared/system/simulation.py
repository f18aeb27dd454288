"""A third opinion on a `System`'s moments: many paths of its states at once."""

from functools import partial

import numpy as np
import xarray as xr

from ....data import datasets
from ....models import System
from ....models.declared.moments import moment_role, on_nodes
from ....models.quadrature import trapezoid_weights
from ...core.batches import Batch, Simulator, weighted_means
from ..crowd import PATHS, STRIDE, Crowd


def _tables(model: System, solution: xr.Dataset) -> dict[str, np.ndarray]:
    """The motion and the moments' functions at the nodes."""
    axes, fields, scalars = datasets.answer_of(solution)[:3]
    at, nodes = {**on_nodes(axes)}, list(axes.values())
    at |= {name: np.full(fields["g"].shape, scalars[name]) for name in model.scalars}
    for name, (unknown, along) in model.terms.items():
        at[name] = fields[unknown]
        for axis in along:
            at[name] = np.gradient(at[name], nodes[axis], axis=axis, edge_order=2)
    # The solver's own definitions are more exact than any from these differences.
    at |= {name: fields[name] for name in model.define if name in fields}
    roles = [f"{kind}['{x}']" for kind in ("drift", "volatility") for x in axes]
    roles += ["correlation", *map(moment_role, model.moments)]
    return {x: np.nan_to_num(model.scope.evaluate(x, at), posinf=0, neginf=0) for x in roles}


class _Walk:
    """Paths start from the density, and each takes the motion of its nearest node."""

    def __init__(self, model: System, solution: xr.Dataset, time_step: float | None) -> None:
        self.model, self.tables = model, _tables(model, solution)
        self.axes = (answer := datasets.answer_of(solution)).axes
        masses, rates = answer.masses() / answer.masses().sum(), 1e-300
        for (state, x), at in zip(self.axes.items(), np.ix_(*self.axes.values()), strict=True):
            spread = (masses * np.abs(at - (masses * at).sum())).sum()
            room = np.minimum(at - x[0], x[-1] - at) + trapezoid_weights([x]).min()
            length = room.clip(spread / 8, spread)
            drift, volatility = (self.tables[f"{x}['{state}']"] for x in ("drift", "volatility"))
            rates = np.maximum(rates, np.maximum(abs(drift), volatility**2 / length) / length)
        self.typical_step = float(STRIDE**2 / (masses * rates).sum())
        self.time_step, self.starts = time_step or self.typical_step, masses * rates
        self.steps = np.minimum(STRIDE**2 / rates / self.typical_step, 10) * self.time_step

    def run(self, seeds: list[np.ndarray], stride: int) -> list[Batch]:
        crowd = Crowd(seeds, stride, self.model.outline.moments)
        axes, rng, sums, tables = self.axes, crowd.rng, crowd.sums, self.tables
        points, middles = (
            crowd.start(axes, self.starts),
            [(x[1:] + x[:-1]) / 2 for x in axes.values()],
        )
        for step in crowd.steps(self.typical_step / self.time_step):
            nodes = tuple(map(np.searchsorted, middles, points.values()))
            dt = stride * self.steps[nodes]
            seen = {name: tables[moment_role(name)][nodes] for name in self.model.moments}
            for name, x in (
                seen | {f"mean_{k}": x for k, x in points.items()} | {"mass": 1}
            ).items():
                sums[name] += dt * x * (step >= 0)
            shocks, shared = rng.standard_normal((len(axes), dt.size)), tables["correlation"][nodes]
            shocks[1:] = shared * shocks[0] + np.sqrt((1 - shared**2).clip(0)) * shocks[1:]
            for (state, x), shock in zip(axes.items(), shocks, strict=True):
                drift, volatility = (
                    tables[f"{k}['{state}']"][nodes] for k in ("drift", "volatility")
                )
                moved = points[state] + drift * dt + volatility * np.sqrt(dt) * shock
                points[state] = moved.clip(2 * x[0] - moved, 2 * x[-1] - moved).clip(x[0], x[-1])
        return crowd.batches()


def simulator(model: System, solution: xr.Dataset, time_step: float | None) -> Simulator:
    datasets.require_variables(solution, ("g", *model.unknowns, *model.scalars), "A simulation")
    walk = _Walk(model, solution, time_step)
    return Simulator(
        walk.run, partial(weighted_means, names=model.outline.moments), PATHS, walk.time_step
    )
