"""Candidates whose true error is known: exact values, with an error planted in them."""

import numpy as np
import torch
from scipy.stats import qmc

from macropinn.suite.known import between


class Truth:
    """The exact v on even points of the focus."""

    def __init__(self, known):
        model = known.model
        shares = qmc.Sobol(len(model.states), seed=0).random(2**14).T
        self.points = {
            state: np.array(model.regimes[state])[(x * model.regimes[state].size).astype(int)]
            if state in model.regimes
            else np.interp(x, (0, 1), model.focus_box[state])
            for state, x in zip(model.states, shares, strict=True)
        }
        self.v = known.v(*self.points.values())

    def error(self, values):
        return float(np.linalg.norm(values - self.v) / np.linalg.norm(self.v))


def _shares(model, x):
    """Each continuous state, from 0 to 1 across the focus; in logs where it spans decades."""
    found = []
    for state, (low, high) in model.focus_box.items():
        ends, own = np.array([low, high]), x[state]
        if low > 0 and model.extent[state][1] > 50 * low:
            ends, own = np.log(ends), np.log(np.maximum(own, 1e-300))
        found.append((own - ends[0]) / np.ptp(ends))
    return np.stack(found, axis=-1)


def smooth(model, rng):
    count = len(model.continuous)
    wave, phase = rng.uniform(-5, 5, count) / count**0.5, rng.uniform(0, 2 * np.pi)
    return lambda x: np.cos(_shares(model, x) @ wave + phase)


def local(model, rng):
    """A bump along the first two states."""
    count = min(len(model.continuous), 2)
    centre, width = rng.uniform(0.2, 0.8, count), between(rng, 0.02 * count, 0.15)
    return lambda x: np.exp(-(((_shares(model, x)[:, :count] - centre) / width) ** 2).sum(axis=1))


def at_an_end(model, rng):
    side, width = rng.integers(2), between(rng, 0.03, 0.3)
    return lambda x: np.exp(-np.abs(_shares(model, x)[:, 0] - side) / width)


def other_solution(model, rng):
    """It leaves no residual inside, if the first state is a Brownian motion or a geometric one."""
    state, (low, high) = next(iter(model.box.items()))
    ends = {name: np.array(x, float) for name, x in model.box.items()}
    drift, sigma = (
        model.call(f"{x}['{state}']", ends) + np.zeros(2) for x in ("drift", "volatility")
    )
    y = np.asarray
    if sigma[0] != sigma[1]:
        y, sigma = np.log, sigma / low
        drift = drift / low - sigma**2 / 2
    power = rng.choice(np.roots([sigma[0] ** 2 / 2, drift[0], -model.discount]))
    return lambda x: np.exp(power * (y(x[state]) - y(high if power > 0 else low)))


def candidate(known, kind, error, rng):
    """A function of a tensor of points, with this relative error on the focus.

    Under controls the error is in proportion to v, which keeps the signs of its derivatives.
    """
    model, truth, shape = known.model, Truth(known), kind(known.model, rng)

    def planted(x, v):
        return shape(x) * (v if model.controls else 1)

    size = rng.choice([-1, 1]) * error / truth.error(truth.v + planted(truth.points, truth.v))

    def function(points):
        x = dict(zip(model.states, points.numpy().T, strict=True))
        v = known.v(*x.values())
        return torch.from_numpy(v + size * planted(x, v))

    return function
