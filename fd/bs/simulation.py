"""A third opinion on the moments: thousand-year paths of eta."""

import numpy as np
import xarray as xr

from ...data import datasets
from ...models import BrunnermeierSannikov, InputError, bs
from ..core.batches import Batch, Simulator, reflect, weighted_means
from ..core.kernels import kernel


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
            x, t = reflect(x, log_eta[0], log_eta[-1]), t + dt
    return spent


def _pooled(batches: list[Batch]) -> dict[str, float]:
    price = weighted_means(batches, ["mean_price"])["mean_price"]
    spreads = [
        x
        | {
            "variance": (x["price_volatility"] * x["mean_price"]) ** 2
            + (x["mean_price"] - price) ** 2
        }
        for x in batches
    ]
    found = weighted_means(spreads, ["mean_productivity", "variance"])
    return {
        "mean_productivity": found["mean_productivity"],
        "price_volatility": found["variance"] ** 0.5 / price,
    }


def simulator(
    model: BrunnermeierSannikov, solution: xr.Dataset, time_step: float | None
) -> Simulator:
    datasets.require_variables(
        solution, ("q", "psi", "drift_eta", "volatility_eta"), "A simulation"
    )
    time_step = time_step or 0.005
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

    def batch(seeds: np.ndarray, stride: int) -> Batch:
        spent = _occupation(log_eta, drift, volatility, seeds, stride * time_step, 1000.0)
        mean_price = spent @ q / spent.sum()
        return bs.moments(model, q, psi, spent) | {"mass": spent.sum(), "mean_price": mean_price}

    return Simulator(
        lambda seeds, stride: [batch(each, stride) for each in seeds], _pooled, 300, time_step
    )
