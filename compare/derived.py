"""What a foreign solution's fields imply: its moments, and how much of its mass is negative."""

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from ..data import datasets, declared
from ..models import Bank, BrunnermeierSannikov, bank, bs


def _masses(solution: xr.Dataset) -> tuple[list[np.ndarray], np.ndarray]:
    states = datasets.states_of(solution)
    axes = [solution[state].to_numpy() for state in states]
    return axes, np.nan_to_num(
        solution["g"].transpose(*states).to_numpy()
    ) * datasets.trapezoid_weights(axes)


def negative_share(solution: xr.Dataset) -> float:
    """The negative mass of g over its positive mass."""
    masses = _masses(solution)[1]
    return float(-masses[masses < 0].sum() / (masses[masses > 0].sum() or np.inf))


def _bank_moments(
    model: Bank, solution: xr.Dataset, other: xr.Dataset
) -> tuple[dict[str, float], list[str]]:
    (e, z), masses = _masses(solution)
    inside = (e > 0)[:, None] & (z > 0)
    r_l = float(solution.get("r_l", other.get("r_l", np.nan)))
    found = bank.moments(
        model,
        np.abs(e[:, None]) + 1e-300,
        np.abs(z) + 1e-300,
        np.float64(r_l),
        np.maximum(masses, 0) * inside,
    )
    borrowed = "r_l" not in solution and "r_l" in other
    notes = ["It gives no r_l, so its leverage and labor use the other solution's."] * borrowed
    return {name: found[name] for name in model.moment_names}, notes


def _bs_moments(model: BrunnermeierSannikov, solution: xr.Dataset) -> dict[str, float]:
    part = solution.sel(eta=slice(1e-300, float(solution.get("eta_star", np.inf))))
    eta, fields = (
        part["eta"].to_numpy(),
        {str(name): x.to_numpy() for name, x in part.data_vars.items()},
    )
    if {"q", "theta_hat"} <= fields.keys() and eta.size > 2:
        premium = fields["q"] - bs.q_low(model)
        premium = np.where(premium == 0, 1e-12, premium)
        q_slope, theta_slope = (
            eta * np.gradient(x, eta, edge_order=2) / x for x in (premium, fields["theta_hat"])
        )
        local = bs.dynamics(model, eta, premium, q_slope, theta_slope, fields.get("psi"))
        log_flux = cumulative_trapezoid(
            np.nan_to_num(local.density_rate)[::-1], np.log(eta)[::-1], initial=0
        )[::-1]
        fields = {"psi": local.psi, "f": np.exp(log_flux) / (eta * local.s_eta) ** 2} | fields
    if not {"q", "psi", "f"} <= fields.keys() or bs.missing_density(model):
        return {}
    return bs.moments(
        model,
        fields["q"],
        fields["psi"],
        np.maximum(fields["f"], 0) * datasets.trapezoid_weights([eta]),
    )


def scalars(solution: xr.Dataset, other: xr.Dataset) -> tuple[dict[str, float], list[str]]:
    """A solution's scalars, and notes on how they were found. `other` may lend its loan rate."""
    stated, parameters = datasets.scalars_of(solution), datasets.recorded(solution, "parameters")
    if solution.attrs.get("method") != "foreign":
        return stated, []
    found: dict[str, float] = {}
    notes: list[str] = []
    with np.errstate(all="ignore"):
        if solution.attrs["model"] == "bs":
            found = _bs_moments(BrunnermeierSannikov(**parameters), solution)
            if "eta_star" not in stated and not solution.attrs.get("evaluated"):
                found["eta_star"] = float(solution["eta"][-1])
                notes.append("Its last eta is taken as its eta_star.")
        elif "g" in solution and solution.attrs["model"] == "bank":
            found, notes = _bank_moments(Bank(**parameters), solution, other)
        elif "g" in solution:
            axes, masses = _masses(solution)
            found = declared.totals(datasets.states_of(solution), axes, np.maximum(masses, 0))
            del found["mass"]
    return stated | {name: float(x) for name, x in found.items() if np.isfinite(x)}, notes
