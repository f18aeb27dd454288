"""A third opinion on the moments: simulated banks, and simulated paths of eta."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..data import datasets
from ..models import Bank, BrunnermeierSannikov, InputError, bank, bs
from ..models.errors import require_count, require_positive
from . import compiled
from .kernels import kernel

BATCHES = 50
LONGEST_LIFE = 1e5
BARRIER_SHIFT = 0.5826
"""A path seen only at steps misses crossings as if the barrier were this many step deviations
further off (Broadie, Glasserman and Kou, 1997)."""

Batch = Callable[[np.ndarray, int], dict[str, float]]
"""(seeds of the paths, time steps per stride) -> the moments, and their total weight "mass"."""

compiled.allow(bank.desired_loans, bank.loans, bank.labor, bank.flows, bank.drift_e, bank.drift_z)


@kernel()
def _reflect(x: float, low: float, high: float) -> float:
    return min(max(x, 2 * low - x), 2 * high - x)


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
            z = _reflect(moved, p.z_min, p.z_max)
    return np.array(visits)


def _bank_batch(model: Bank, solution: xr.Dataset, time_step: float) -> Batch:
    record, r_l = compiled.as_record(model), float(solution["r_l"])
    e_nodes, at_nodes = (
        solution["e"].to_numpy(),
        solution["exits"].transpose("e", "z").to_numpy() > 0,
    )
    # Along z the barrier is the last node that exits, so a cell exits if both of its ends do.
    edges = (e_nodes[1:] + e_nodes[:-1]) / 2, solution["z"].to_numpy()[1:-1]
    exits = np.ascontiguousarray(at_nodes[:, 1:] & at_nodes[:, :-1])
    z = np.linspace(model.z_min, model.z_max, 4001)
    z_shares = datasets.cumulative(bank.entrant_productivity_density(model, z), [z])

    def batch(seeds: np.ndarray, stride: int) -> dict[str, float]:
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

    return batch


@kernel()
def _occupation(
    log_eta: np.ndarray,
    drift: np.ndarray,
    volatility: np.ndarray,
    seeds: np.ndarray,
    time_step: float,
    years: float,
) -> np.ndarray:
    """The time that paths of log eta spend at each even node, after a while to settle."""
    spent, nodes_per_unit = np.zeros(log_eta.size), 1 / (log_eta[1] - log_eta[0])
    for seed in seeds:
        np.random.seed(seed)
        x, t = log_eta[-1], -years / 5
        while t < years:
            k = max(int((x - log_eta[0]) * nodes_per_unit + 0.5), 0)
            # In a crisis eta moves a hundred times faster, so the steps shorten.
            dt = time_step / (1 + (volatility[k] / 0.2) ** 2)
            spent[k] += dt * (t > 0)
            x += drift[k] * dt + volatility[k] * np.sqrt(dt) * np.random.standard_normal()
            x, t = _reflect(x, log_eta[0], log_eta[-1]), t + dt
    return spent


def _bs_batch(model: BrunnermeierSannikov, solution: xr.Dataset, time_step: float) -> Batch:
    if missing := bs.missing_density(model):
        raise InputError(missing)
    eta = solution["eta"]
    log_eta = np.linspace(np.log(float(eta[0])), np.log(float(eta[-1])), 2**16)
    q, psi, volatility, growth = (
        np.interp(log_eta, np.log(eta), field)
        for field in (
            solution["q"],
            solution["psi"],
            solution["volatility_eta"] / eta,
            solution["drift_eta"] / eta,
        )
    )
    drift = growth - volatility**2 / 2

    def batch(seeds: np.ndarray, stride: int) -> dict[str, float]:
        spent = _occupation(log_eta, drift, volatility, seeds, stride * time_step, 1000.0)
        mean_price = spent @ q / spent.sum()
        return bs.moments(model, q, psi, spent) | {"mass": spent.sum(), "mean_price": mean_price}

    return batch


def _pooled(batches: list[dict[str, float]], names: tuple[str, ...]) -> dict[str, float]:
    """The moments of all the batches together."""
    mass = np.array([batch["mass"] for batch in batches])
    table = {name: np.nan_to_num([batch[name] for batch in batches]) for name in batches[0]}
    pooled = {name: float(np.average(table[name], weights=mass)) for name in names}
    if "mean_price" in table:
        price = np.average(table["mean_price"], weights=mass)
        variances = (table["price_volatility"] * table["mean_price"]) ** 2 + (
            table["mean_price"] - price
        ) ** 2
        pooled["price_volatility"] = float(np.average(variances, weights=mass) ** 0.5 / price)
    return pooled


def simulate(
    solution: xr.Dataset, *, seed: int = 0, paths: int | None = None, time_step: float | None = None
) -> xr.Dataset:
    """The moments of a simulation under a solution's policies and prices.

    `paths` counts entering banks (200,000), or thousand-year paths of eta (300). Each moment has
    the attributes `standard_error` (jackknife over batches) and `time_step_bias`, which is half
    its move when the time step (0.2 years for bank, 0.005 for bs) is made four times longer.
    """
    model = datasets.model_of(solution)
    needed = (
        ("exits", "r_l") if isinstance(model, Bank) else ("q", "psi", "drift_eta", "volatility_eta")
    )
    datasets.require_variables(solution, needed, "A simulation")
    default_paths, default_step = (200_000, 0.2) if isinstance(model, Bank) else (300, 0.005)
    paths = default_paths if paths is None else paths
    require_count("paths", paths, BATCHES, 10**7)
    require_count("seed", seed, 0, 2**63 - 1)
    require_positive("time_step", time_step)
    step = time_step or default_step
    batch = (
        _bank_batch(model, solution, step)
        if isinstance(model, Bank)
        else _bs_batch(model, solution, step)
    )
    seeds = np.array_split(np.random.default_rng(seed).integers(2**32, size=paths), BATCHES)
    with np.errstate(invalid="ignore"):
        fine, coarse = ([batch(each, stride) for each in seeds] for stride in (1, 4))
    if min(sum(each["mass"] > 0 for each in run) for run in (fine, coarse)) < 2:
        raise InputError(f"Almost none of the {paths} entrants stayed. Simulate more paths.")
    moments, rough = (_pooled(run, model.moment_names) for run in (fine, coarse))
    without_one = [_pooled(fine[:k] + fine[k + 1 :], model.moment_names) for k in range(BATCHES)]
    dataset = datasets.assemble({}, {}, moments, model)
    for name, value in moments.items():
        spread = np.std([each[name] for each in without_one])
        dataset[name].attrs.update(
            standard_error=spread * np.sqrt(BATCHES - 1),
            time_step_bias=abs(value - rough[name]) / 2,
        )
    return datasets.record(
        dataset, method="simulation", settings={"seed": seed, "paths": paths, "time_step": step}
    )
