"""Models whose policy iteration depends on where it starts."""

import numpy as np
import pytest

from macropinn import compare, fd, models, pinn, suite
from macropinn.suite.answers.aggregate_risk import savers_with


def test_a_payoff_of_a_control_of_either_sign_alone_gets_a_first_policy():
    agents = savers_with(0.06, 2.0, 0.03, 0.05, 0.2, 0.1, 0.5, 0.01).model.model.diffusion
    c = pinn.solve(agents)["c"].sel(x=slice(-4, 4))
    assert np.abs(c - (0.06 * c["x"] - (2 * 0.06 * 0.5) ** 2 / 2 / 0.12)).max() < 1e-6


def test_work_and_consumption_get_a_first_policy():
    agents = models.Diffusion(
        states={"a": (0.0, 80.0), "z": models.Regimes([0.5, 1.2], [[0, 0.5], [0.3, 0]])},
        boundaries={"a": ("constrain", "constrain")},
        controls={
            "c": models.Control(low=0, rule=lambda v_a: v_a**-0.5),
            "n": models.Control(low=0, rule=lambda v_a, z: (1.1 * v_a * z) ** 0.5),
        },
        drift={"a": lambda a, z, c, n: 0.045 * a + 1.1 * z * n - c},
        payoff=lambda c, n: -1 / c - n**3 / 3,
        discount=0.05,
    )
    graded = compare.errors(pinn.solve(agents), fd.solve(agents))
    assert max(graded["v"], graded["mean_a"]) < 1e-5


@pytest.mark.parametrize(("seed", "spelling"), [(5, "mirrored"), (7, "state_units")])
def test_a_quadratic_game_on_the_whole_line_finds_its_mean(seed, spelling):
    case = suite.draw("conformists", seed, spelling)
    found = pinn.solve(case.model.at_rest.after)
    assert float(found["m"]) == pytest.approx(case.known.scalars["m_mean"], rel=1e-7)
