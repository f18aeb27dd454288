import numpy as np
import pytest

from macropinn import data, fd
from macropinn.models import Diffusion, Slope

pytestmark = pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")


def draw(kind, rng):
    pull, sigma = rng.uniform(0.2, 0.8, 2)
    common = {"discount": 0.05, "payoff": lambda x: x, "moments": {"worth": lambda v, x: v * x}}
    return Diffusion(
        **common,
        **{
            "square_root": {
                "states": {"x": (0, 30)},
                "drift": {"x": lambda x: pull * (1 - x)},
                "volatility": {"x": lambda x: 1.5 * sigma * np.sqrt(x)},
            },
            "pareto": {
                "states": {"x": (1, 1000)},
                "drift": {"x": lambda x: -(2 + pull) * sigma**2 * x},
                "volatility": {"x": lambda x: sigma * x},
                "boundaries": {"x": (Slope(0), "reflect")},
            },
            "exit_in_a_plane": {
                "states": {"x": (-1, 2), "y": (0, 1)},
                "drift": {"x": lambda x, y: pull * (y - 0.5 - x), "y": 0.1},
                "volatility": {"x": sigma},
                "exit_value": lambda y: 3 + y,
                "entry": lambda x, y: (x > 1) * (y < 0.5),
                "boundaries": {"y": ("reflect", "absorb")},
            },
        }[kind],
    )


def misses(simulation, solution):
    """Each moment's distance, over what its stated errors allow."""
    return {
        name: abs(float(x - solution[name])) / (4 * x.standard_error + x.time_step_bias)
        for name, x in simulation.items()
    }


@pytest.mark.parametrize("kind", ["square_root", "pareto", "exit_in_a_plane"])
def test_simulated_moments_agree_with_the_density(kind):
    model = draw(kind, np.random.default_rng(1))
    solution = fd.solve(model, grid="257x257" if len(model.states) == 2 else None)
    simulation = fd.simulate(solution)
    assert max(misses(simulation, solution).values()) < 1
    assert ("mass" in simulation) == (model.entry is not None) and "worth" in simulation
    assert simulation["mean_x"].standard_error < 0.03 * abs(simulation["mean_x"])


def test_a_simulation_exposes_a_wrong_density():
    solution = fd.solve(draw("square_root", np.random.default_rng(1)))
    wrong = solution.assign(g=solution["g"] * (1 + solution["x"]))
    claimed = float((wrong["g"] * wrong["x"]).integrate("x") / wrong["g"].integrate("x"))
    found = data.scalars_of(fd.simulate(wrong, paths=1500))["mean_x"]
    assert abs(found - 1) < abs(claimed - 1) / 4
