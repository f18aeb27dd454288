"""A PINN sees no solution, and cannot pass a check that it did not make."""

from importlib import import_module

import numpy as np
import pytest
import xarray as xr

from macropinn import data, models, pinn
from macropinn.models import NotConverged
from macropinn.pinn.bs.recipe import BsRecipe
from macropinn.pinn.recipe.agents.recipe import AgentsRecipe

BS, LELAND = models.BrunnermeierSannikov(), models.by_name("leland")
TINY = {"steps": 6, "width": 4, "points": 200}

pytestmark = pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")


@pytest.mark.parametrize(
    ("name", "recipe"),
    [
        *((name, recipe) for name in ("bs", "bank") for recipe in ("default", "paper")),
        *((name, "default") for name in ("leland", "contract", "american_put")),
    ],
)
@pytest.mark.usefixtures("no_stated_errors")
def test_training_reads_no_solution(name, recipe, equations_alone):
    """The tests of accuracy watch the other recipes, and the stating of errors."""
    model = models.by_name(name)
    with equations_alone():
        solution = pinn.solve(model, recipe=recipe, **TINY)
    assert solution.sizes["step"] > 0


CHEATS = {
    "shipped.py": lambda folder: data.reference("bs"),
    "fd/api.py": lambda folder: import_module("macropinn." + "fd").solve(BS),
    "h5netcdf": lambda folder: xr.open_dataset(folder / "bs.nc", engine="h5netcdf").close(),
    "answer.npy": lambda folder: np.load(folder / "answer.npy"),
}


@pytest.mark.parametrize("trace", CHEATS)
@pytest.mark.usefixtures("no_stated_errors")
def test_a_recipe_that_looks_at_an_answer_is_caught(
    trace, equations_alone, monkeypatch, tmp_path, bs
):
    data.save(bs, tmp_path / "bs.nc")
    np.save(tmp_path / "answer.npy", bs["q"])
    honest = BsRecipe.initial
    monkeypatch.setattr(
        BsRecipe, "initial", lambda *given: (CHEATS[trace](tmp_path), honest(*given))[1]
    )
    with pytest.raises(AssertionError, match=trace), equations_alone():
        pinn.solve(BS, **TINY)


@pytest.fixture(scope="module")
def trained():
    run = pinn.Run(LELAND, pinn.Settings(quick=True))
    run.train()
    return run


@pytest.mark.parametrize("name", ["hjb", "boundary", "exit", "kfe", "kfe_boundary"])
def test_a_residual_that_is_missing_has_not_converged(name, trained):
    residuals = trained.residuals()
    assert not trained.unmet(residuals)
    del residuals[name]
    assert list(trained.unmet(residuals)) == [name]


@pytest.mark.usefixtures("no_stated_errors")
def test_a_solve_names_the_residual_that_is_missing(monkeypatch):
    whole = AgentsRecipe.check
    monkeypatch.setattr(
        AgentsRecipe, "check", lambda *given: {k: x for k, x in whole(*given).items() if k != "kfe"}
    )
    with pytest.raises(NotConverged, match="no kfe"):
        pinn.solve(LELAND, quick=True)
