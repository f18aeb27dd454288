"""`linearise` takes each pointwise row to depend on one point. The recipes' rows must do so."""

import runpy

import numpy as np
import pytest
import torch

from macropinn import models, pinn
from macropinn.pinn.core import optimisers, residuals

STEP = 1e-6
DECLARED = ["many"]


def misfit(problem, weights, names, jacobian):
    """Of the Jacobian along a random direction, against a central difference."""
    flat = residuals.flatten(weights, names)
    direction = torch.randn(len(flat), dtype=flat.dtype, generator=torch.Generator().manual_seed(0))
    ahead, behind = (
        problem(residuals.with_flat(weights, names, flat + step * direction), None).vector()
        for step in (STEP, -STEP)
    )
    change = (ahead - behind) / (2 * STEP)
    return float((jacobian @ direction - change).norm() / (change.norm() + 1e-9))


@pytest.mark.parametrize("name", ["bs", "bank", *DECLARED])
def test_a_recipes_jacobians_are_those_of_its_rows(name, root, monkeypatch):
    declared, found = runpy.run_path(str(root / "tests/fixtures/declared.py")), []

    def checked(problem, weights, names):
        vector, jacobian = residuals.linearise(problem, weights, names)
        found.append(misfit(problem, weights, names, jacobian))
        return vector, jacobian

    monkeypatch.setattr(optimisers, "linearise", checked)
    model = declared[name] if name in DECLARED else models.by_name(name)
    pinn.Run(model, pinn.Settings(steps=6, width=4, points=200)).train()
    assert found and max(found) < 1e-3


def test_a_row_that_reads_its_neighbours_point_is_caught():
    run = pinn.Run(models.BrunnermeierSannikov(), pinn.Settings(width=4, points=200))
    stage, weights = run.recipe.stages()[0], run.weights
    honest = stage.problem(weights, np.random.default_rng(0))

    def shifted(trial, tape):
        return residuals.Rows({k: x.roll(50) for k, x in honest(trial, tape).pointwise.items()})

    with torch.no_grad():
        jacobian = residuals.linearise(shifted, weights, stage.trainable)[1]
        assert misfit(shifted, weights, stage.trainable, jacobian) > 1e-2
