"""A recipe's own formulation under Adam and then L-BFGS, on a budget of time.

The inputs, built-in conditions, points, rows and order of stages are the recipe's. Each network
has Adam for the first part of its time, and L-BFGS with a strong Wolfe line search for the rest.
"""

import time
from typing import NamedTuple

import numpy as np
import torch

from macropinn.pinn.core import environment
from macropinn.pinn.core.residuals import SCALAR_STEP, flatten, nothing, with_flat

BATCH = 10
"""Iterations between looks at the clock."""


class Tuning(NamedTuple):
    adam: float = 0.2
    """Its share of the time."""
    rate: float = 3e-3
    """Adam's first learning rate, which falls to a tenth."""
    history: int = 100
    redraw: int = 50
    """Iterations on one set of points, where the recipe draws new ones."""
    entry: float = 1.0
    """A factor on the row of the bank's entry condition."""
    differences: bool = False
    """Whether a scalar's slope is a finite difference, which sees the points that move with it."""


class InTorch:
    """Trains the named weights with one optimiser, on rows that may change between batches."""

    def __init__(self, recipe, weights, names, optimiser, tuning):
        self.names, self.flat = names, flatten(weights, names).clone().requires_grad_()
        if optimiser == "adam":
            self.optimiser = torch.optim.Adam([self.flat], fused=True)
        else:
            self.optimiser = torch.optim.LBFGS(
                [self.flat], 1, BATCH, 3 * BATCH, 0, 0, tuning.history, "strong_wolfe"
            )

    def batch(self, weights, loss):
        def closure():
            self.optimiser.zero_grad()
            (found := loss(with_flat(weights, self.names, self.flat))).backward()
            self.flat.grad.nan_to_num_(0, 0, 0)
            return found

        self.flat.data.copy_(flatten(weights, self.names))
        for _ in range(BATCH if isinstance(self.optimiser, torch.optim.Adam) else 1):
            self.optimiser.step(closure)
        return with_flat(weights, self.names, self.flat.detach().clone())


def _sum_of_squares(rows, scale, entry, differenced):
    def plain(trial):
        found = rows(trial, None)
        if "entry" in found.totals:
            found.totals["entry"] = entry * found.totals["entry"]
        return scale * found.vector().square().sum()

    def loss(trial):
        held = trial | {name: trial[name].detach().clone() for name in differenced}
        found = total = plain(held)
        for name in differenced:
            with torch.no_grad():
                slope = (plain(held | {name: held[name] + SCALAR_STEP}) - found) / SCALAR_STEP
            total = total + slope * (trial[name] - held[name])
        # A line search backs away from a point where the equations are not defined.
        return total.nan_to_num(1e30, 1e30)

    return loss


def train(run, budget, tuning, trainer=InTorch):
    """Yields (seconds, weights) after every batch. The caller's time is not counted."""
    recipe, weights, rng = run.recipe, run.weights, np.random.default_rng(run.recipe.settings.seed)
    # torch's first optimiser takes two seconds of imports, which stay off the clock.
    torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()
    stages = [x for x in recipe.stages() if not x.spare]
    per_step = budget / sum(x.steps for x in stages)
    own = {x.trainable[0]: 0.0 for x in stages}
    for stage in stages:
        own[stage.trainable[0]] += stage.steps * per_step
    spent, used, deadline, trainers = 0.0, dict.fromkeys(own, 0.0), 0.0, {}
    for stage in stages:
        deadline += stage.steps * per_step
        network, iterations, rows = stage.trainable[0], 0, None
        differenced = stage.trainable[1:] if tuning.differences else []
        while spent < deadline:
            began, progress = time.perf_counter(), used[network] / own[network]
            name = "adam" if progress < tuning.adam else "L-BFGS"
            with environment.torch_state(1), np.errstate(all="ignore"):
                if not iterations and stage.prepare:
                    weights = stage.prepare(weights, rng)
                is_new = not iterations or (stage.resample and not iterations % tuning.redraw)
                if is_new:
                    weights = stage.refresh(weights) if stage.refresh and spent else weights
                    rows = stage.problem(weights, rng)
                if rows is not nothing:
                    if (key := (name, *stage.trainable)) not in trainers:
                        # Scaled up, since L-BFGS drops curvature below a fixed threshold.
                        size = float(rows(weights, None).vector().square().sum())
                        made = trainer(recipe, weights, stage.trainable, name, tuning)
                        trainers[key] = made, 1 if name == "adam" else 1e8 / size
                    made, scale = trainers[key]
                    _steer(made.optimiser, is_new, tuning.rate * 0.1 ** (progress / tuning.adam))
                    with torch.enable_grad():
                        weights = made.batch(
                            weights, _sum_of_squares(rows, scale, tuning.entry, differenced)
                        )
                iterations += BATCH
                if stage.finish and spent + time.perf_counter() - began >= deadline:
                    weights = stage.finish(weights)
            spent += (seconds := time.perf_counter() - began)
            used[network] += seconds
            yield spent, weights


def _steer(optimiser, has_new_points, rate):
    if isinstance(optimiser, torch.optim.Adam):
        optimiser.param_groups[0]["lr"] = rate
    elif has_new_points:
        # L-BFGS keeps its history, but learns no curvature from the change of points.
        for state in optimiser.state.values():
            state["t"] = 0.0
