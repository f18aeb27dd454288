"""Surrogates over three parameters: their worst errors at random points, and what they cost."""

import numpy as np
from common import choose, one_core_each, publish, timed
from scipy.interpolate import CubicSpline

from macropinn import data, estimate, fd, models, pinn
from macropinn.data.mesh import relative_l2

POINTS, MANY = 100, 100_000
CASES = {
    "contract": ("w_bar", {"gamma": (0.12, 0.2), "sigma": (3, 7), "L": (10, 40)}),
    "aiyagari": ("wealth", {"gamma": (1.5, 4), "rho": (0.04, 0.06), "lambda_low": (0.2, 0.6)}),
    "orchard": ("v", {"rho": (0.03, 0.06), "mu_first": (0, 0.03), "sigma_first": (0.05, 0.2)}),
}
FITTED = {"contract": ("sigma", ["w_bar"]), "aiyagari": ("gamma,rho", ["r", "wealth_squared"])}


def _orchard(y, rho, mu_first, sigma_first):
    """With 1 / c as the integral of exp(-s c) over s, the trees' dividends enter one by one."""
    mu, sigma = np.linspace(mu_first, 0.03, 10), np.linspace(sigma_first, 0.2, 10)
    roots, weights = np.polynomial.legendre.leggauss(40)
    roots, weights = 2.3 * (1 + roots), 2.3 * weights
    u, z, found = np.arange(-70, 45, 0.05), np.arange(-120, 50, 0.05), np.zeros(len(y))
    for t, weight in zip(roots**2 / rho, 2 * roots * np.exp(-(roots**2)) * weights, strict=True):
        product = np.ones((len(y), u[::8].size))
        for k in range(10):
            spread = sigma[k] * np.sqrt(t)
            shocks = np.arange(-7, 7, 0.3 / max(spread, 1))
            chances = np.exp(-(shocks**2) / 2)
            x = np.exp((z[:, None] + spread * shocks).clip(None, 50))
            table = (np.exp(-x) * (x if k == 0 else 1)) @ chances / chances.sum()
            at = u[::8] + y[:, k, None] + (mu[k] - sigma[k] ** 2 / 2) * t
            product *= CubicSpline(z, table)(at.clip(z[0], z[-1]))
        found += weight / rho * 0.4 * product.sum(axis=1)
    return found


def _error(name, quantity, found, at):
    """The true relative error, and the stated one."""
    if name == "orchard":
        some = found.isel(point=slice(40))
        error = relative_l2(some["v"].values, _orchard(some["y"].values, **at))
        return error, found["v"].attrs["relative_uncertainty"]
    true = float(fd.solve(data.model_of(found))[quantity])
    return abs(float(found[quantity]) / true - 1), found[quantity].attrs["uncertainty"] / true


def _measure(name):
    (quantity, over), model, rng = CASES[name], models.by_name(name), np.random.default_rng(7)
    surrogate, seconds = timed(pinn.surrogate, model, over, seed=1, progress=False)
    points = [{k: rng.uniform(*x) for k, x in over.items()} for _ in range(POINTS)]
    errors, stated = np.transpose([_error(name, quantity, surrogate.at(**x), x) for x in points])
    many = {k: rng.uniform(*x, MANY) for k, x in over.items()}
    row = [name, quantity, surrogate.summary()["trainings"], seconds, errors.max()]
    row += [f"{(errors <= stated).sum()} of {POINTS}", np.median(stated / errors)]
    if name not in FITTED:
        return [*row, "", ""]
    free, moments = FITTED[name]
    solved = fd.solve(model.replace(**{k: points[0][k] for k in free.split(",")}))
    targets = {x: float(solved[x]) for x in moments}
    fit = timed(estimate.fit, model, free, targets, surrogate=surrogate)[1]
    return [*row, timed(surrogate.scalars, **many)[1], fit]


def three_parameters():
    header = ["model", "of", "trainings", "seconds", "worst error", "covered", "stated over true"]
    header += ["seconds for 100,000", "seconds for a fit"]
    publish("surrogates", header, list(one_core_each(_measure, list(CASES)[::-1])))


if __name__ == "__main__":
    choose([three_parameters])
