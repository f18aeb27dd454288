"""A declared model's free parameters train with its networks and its prices."""

import numpy as np
import pytest

from macropinn import estimate, fd, models, pinn
from macropinn.pinn.recipe.agents import prices


@pytest.mark.parametrize(
    ("name", "truth", "moments"),
    [
        ("leland", {"volatility": 0.3, "coupon": 0.05}, ("exit_threshold", "mean_x", "mass")),
        ("contract", {"sigma": 7.0}, ("w_bar",)),
        ("hopenhayn", {"c_f": 0.06, "c_e": 0.5}, ("w", "mass")),
    ],
)
def test_one_training_recovers_the_parameters(name, truth, moments, monkeypatch):
    model, searches, search = models.by_name(name), [], prices.closer_root
    solved = fd.solve(model.replace(**truth))
    monkeypatch.setattr(prices, "closer_root", lambda *x: searches.append(1) or search(*x))
    found = estimate.fit(model, list(truth), {x: float(solved[x]) for x in moments}, method="pinn")
    assert found["estimate"].values == pytest.approx(list(truth.values()), rel=2e-5)
    # Markets clear once, at the end; and one history has the parameters at every step.
    assert len(searches) == (name == "hopenhayn")
    for parameter in truth:
        path = found[f"{parameter}_history"].values
        assert path.size == found["loss"].size and np.unique(path).size > 2
        assert path[0] == pytest.approx(model.to_dict()[parameter], rel=0.05)


def test_a_target_out_of_reach_ends_on_the_bound():
    unknowns = pinn.Unknowns({"coupon": (0.04, 0.07)}, {"exit_threshold": 1.0}, [[1.0]])
    found = pinn.solve(models.by_name("leland"), unknowns=unknowns)
    assert found["coupon_history"][-1] == pytest.approx(0.07)
