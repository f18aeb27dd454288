"""A third opinion on the moments: entering banks, followed to their exit."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...data import datasets
from ...models import Bank, bank
from ...models.quadrature import cumulative
from ..core import compiled
from ..core.batches import BARRIER_SHIFT, Batch, Simulator, reflect, weighted_means
from ..core.kernels import kernel

LONGEST_LIFE = 1e5

compiled.allow(bank.desired_loans, bank.loans, bank.labor, bank.flows, bank.drift_e, bank.drift_z)


@kernel()
def _lives(
    p: Any,
    r_l: float,
    e_edges: np.ndarray,
    z_edges: np.ndarray,
    exits: np.ndarray,
    entrants: np.ndarray,
    seeds: np.ndarray,
    time_step: float,
    stride: int,
) -> np.ndarray:
    """e, z and the time spent there, along each life. Every stride sees the same shocks."""
    visits, dt = [], stride * time_step
    shift = BARRIER_SHIFT * p.sigma * np.sqrt(dt)
    for k in range(seeds.size):
        e, z = entrants[0, k], entrants[1, k]
        for step in range(int(LONGEST_LIFE / dt)):
            row = exits[np.searchsorted(e_edges, e)]
            if row[np.searchsorted(z_edges, z - shift)] or row[np.searchsorted(z_edges, z + shift)]:
                break
            if step == 0:
                np.random.seed(seeds[k])
            visits.append(e)
            visits.append(z)
            visits.append(dt if step else dt / 2)
            shock = 0.0
            for _ in range(stride):
                shock += np.random.standard_normal()
            moved = z + bank.drift_z(p, z) * dt + p.sigma * np.sqrt(time_step) * shock
            e = min(max(e + bank.drift_e(p, e, z, r_l) * dt, p.e_min), p.e_max)
            z = reflect(moved, p.z_min, p.z_max)
    return np.array(visits)


def simulator(model: Bank, solution: xr.Dataset, time_step: float | None) -> Simulator:
    datasets.require_variables(solution, ("exits", "r_l"), "A simulation")
    time_step = time_step or 0.2
    record, r_l = compiled.as_record(model), float(solution["r_l"])
    e_nodes, at_nodes = (
        solution["e"].to_numpy(),
        solution["exits"].transpose("e", "z").to_numpy() > 0,
    )
    # Along z the barrier is the last node that exits, so a cell exits if both of its ends do.
    edges = (e_nodes[1:] + e_nodes[:-1]) / 2, solution["z"].to_numpy()[1:-1]
    exits = np.ascontiguousarray(at_nodes[:, 1:] & at_nodes[:, :-1])
    z = np.linspace(model.z_min, model.z_max, 4001)
    z_shares = cumulative(bank.entrant_productivity_density(model, z), [z])

    def batch(seeds: np.ndarray, stride: int) -> Batch:
        rng = np.random.default_rng(seeds[0])
        entrants = np.array(
            [
                rng.uniform(model.e_min, model.e_bar, seeds.size),
                np.interp(rng.random(seeds.size), z_shares, z),
            ]
        )
        visits = _lives(record, r_l, edges[0], edges[1], exits, entrants, seeds, time_step, stride)
        e, productivity, years = visits.reshape(-1, 3).T
        return bank.moments(model, e, productivity, r_l, years)

    return Simulator(
        lambda seeds, stride: [batch(each, stride) for each in seeds],
        partial(weighted_means, names=model.moment_names),
        200_000,
        time_step,
    )
