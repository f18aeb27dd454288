import copy
import math
import pickle
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from scipy.stats import norm

from macropinn import compare, data, fd, pinn
from macropinn.models import Diffusion, InputError, MacropinnWarning, Parameter, Slope, Value

WALLS = {"x": (Slope(0), Slope(0))}


def walk(**changes):
    """An Ornstein-Uhlenbeck process, whose density is normal."""
    declared = {
        "parameters": {
            "κ": Parameter(0.5, low=0, about="pull", aliases="speed"),
            "centre": 0.2,
            "sigma": Parameter(0.4, 0),
            "rho": np.float32(0.0625),
        },
        "states": {"x": (lambda centre, sd: centre - 8 * sd, lambda centre, sd: centre + 8 * sd)},
        "define": {
            "loss_rate": lambda gap: gap**2,
            "gap": lambda x, centre: x - centre,
            "sd": lambda sigma, κ: sigma / math.sqrt(2 * κ),
        },
        "drift": {"x": lambda gap, κ: -κ * gap},
        "volatility": {"x": lambda sigma: sigma},
        "discount": lambda rho: rho,
        "payoff": lambda loss_rate: loss_rate,
        "moments": {
            "variance": lambda loss_rate: loss_rate,
            "below": lambda x: x < 0.05,
            "value": lambda v: v,
            "skew": lambda gap: gap**3,
        },
    }
    return Diffusion(**declared | changes)


@pytest.mark.parametrize("seed", range(3))
def test_moments_and_definitions_meet_their_closed_forms(seed):
    κ, centre, sigma = np.random.default_rng(seed).uniform(0.2, 0.6, 3)
    model, sd = walk().replace(κ=κ, centre=centre, sigma=sigma), sigma / (2 * κ) ** 0.5
    exact = {"variance": sd**2, "below": norm.cdf(0.05, centre, sd), "value": sd**2 / 0.0625}
    reference = fd.solve(model)
    for name, value in exact.items():
        assert abs(reference[name] - value) <= reference[name].uncertainty < 1e-5 * value
    assert float(reference["sd"]) == pytest.approx(sd) and abs(reference["skew"]) < 1e-7
    assert np.allclose(reference["gap"], reference["x"] - centre)
    if seed == 0:
        assert max(compare.errors(pinn.solve(model, quick=True), reference).values()) < 1e-3


def test_parameters_work_as_on_the_bank():
    model = walk()
    moved = model.replace(centre=np.int64(1))
    assert model.to_dict() == {"κ": 0.5, "centre": 0.2, "sigma": 0.4, "rho": 0.0625}
    assert (moved.centre, model.centre) == (1.0, 0.2) and moved.box["x"] == pytest.approx(
        (-2.2, 4.2)
    )
    for twin in (copy.deepcopy(moved), pickle.loads(cloudpickle.dumps(moved))):
        assert twin.fingerprint() == moved.fingerprint() != model.fingerprint()
    for changes, message in [
        ({"sigma": -1}, r"sigma = -1 is out of range: it must lie in \(0, inf\)"),
        ({"centre": math.nan}, "centre = nan is out of range"),
        ({"center": 0}, "Did you mean 'centre'"),
    ]:
        with pytest.raises(InputError, match=message):
            model.replace(**changes)
    with pytest.raises(InputError, match="discount = 0.0 is out of range"):
        fd.solve(model.replace(rho=0))


def test_without_parameters_the_name_and_the_numbers_stay():
    model = Diffusion(states={"x": (np.int64(0), np.float32(2))}, discount=0.1, payoff=np.int64(1))
    assert (model.name, model.to_dict()) == ("diffusion", {"discount": 0.1, "x_min": 0, "x_max": 2})
    with pytest.raises(InputError, match="needs named parameters"):
        model.replace(discount=0.2)


def test_defaults_hold_unless_declared_and_spellings_of_one_letter_agree():
    model = Diffusion(
        parameters={"\N{MICRO SIGN}": 3.0, "v_bar": 1.0},
        states={"x": (0, 1)},
        discount=1,
        payoff=lambda v_bar, μ=100, other=5: μ * other + v_bar,
    )
    assert fd.solve(model, grid=17)["v"].to_numpy() == pytest.approx(16)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"payoff": lambda sigm: 1}, "argument of payoff, 'sigm'. Did you mean 'sigma'"),
        ({"moments": {"centre": 1}}, "'centre' is used twice: for a parameter and a moment"),
        ({"moments": {"mean_x": 1}}, "the result needs that name"),
        ({"moments": {"lambda": 1}}, "no keyword"),
        ({"define": {"sd": lambda b: b, "b": lambda sd: sd}}, "circle: (sd|b) needs (sd|b) needs"),
        ({"payoff": lambda v: v}, "payoff depends on v"),
        ({"states": {"x": (0, lambda gap: gap)}}, r"states\['x'\]\[1\] depends on x"),
        ({"states": {"x": (1, lambda centre: centre)}}, r"it has \(1, 0.2\)"),
        ({"parameters": {"a": Parameter(2, high=1)}}, "a = 2 is out of range"),
        ({"parameters": {"a": 1, "b": Parameter(1, aliases=["a"])}}, "alias 'a'"),
        ({"payoff": "x**2"}, "must be a number or a function"),
    ],
)
def test_a_faulty_declaration_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        walk(**changes)


@pytest.mark.parametrize("solve", [fd.solve, pinn.solve])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"payoff": lambda x: 2 * math.exp(-x)}, r"^payoff .* math.exp .* Write np.exp"),
        ({"drift": {"x": lambda x: -max(x, 0)}}, r"^drift\['x'\] .* max .* Write np.maximum"),
        ({"payoff": lambda x: x if x > 0 else 0}, r"^payoff .* `if`.* Write np.where"),
        ({"moments": {"m": lambda x: math.erf(x)}}, r"^moments\['m'\] .* scipy.special.erf"),
        ({"payoff": lambda x: np.max(x, 0)}, "^payoff mixes the points"),
    ],
)
def test_what_takes_single_numbers_gets_its_replacement(solve, changes, message):
    with pytest.raises(InputError, match=message):
        solve(walk(**changes))


def test_a_fault_in_a_definition_names_it_and_an_end_may_use_math():
    with pytest.raises(InputError, match=r"^define\['gap'\] .* min .* np.minimum"):
        fd.solve(walk(define={**walk().define, "gap": lambda x: min(x, 1)}))
    ends = {"x": (Value(lambda x: max(x, 0)), Value(lambda x: math.exp(x.item())))}
    v = fd.solve(walk(boundaries=ends))["v"]
    assert v[[0, -1]].to_numpy() == pytest.approx([0, math.exp(3.4)])


def test_plain_numpy_serves_the_recipe_that_differentiates_functions():
    """Without volatility the PINN needs the derivatives of the drift and of the exit value."""
    model = Diffusion(
        states={"x": (0.1, 1.0)},
        drift={"x": lambda x: -np.float32(0.01) * np.interp(x, [0, 2], [1, 3])},
        discount=0.05,
        payoff=lambda x: np.where(x > 0, abs(x) ** 0.5, 0),
        exit_value=lambda x: np.maximum(10 + np.exp(-x), np.int64(1)),
    )
    graded = compare.errors(pinn.solve(model, steps=100), fd.solve(model))
    assert graded["v"] < 1e-4 and graded["exit_threshold"] < 1e-2


def test_a_dataset_records_its_source_and_never_runs_it(tmp_path):
    solution = fd.solve(model := walk(), grid=65)
    assert "def walk(" in solution.model_source and data.model_of(solution) is model
    trap = f"open({str(tmp_path / 'ran')!r}, 'w')"
    (file := tmp_path / "trap.py").write_text(trap)
    data.save(
        solution.assign_attrs(model_source=trap, model_origin=f"{file}:model"), tmp_path / "a.nc"
    )
    stored = data.load(tmp_path / "a.nc")
    for use in (data.model_of, compare.errors, fd.simulate):
        with pytest.raises(InputError, match="never run"):
            use(stored)
    assert compare.errors(stored, solution)["v"] == 0 and not (tmp_path / "ran").exists()
    assert pickle.loads(pickle.dumps(solution)).identical(solution)
    edited = replace(model, payoff=lambda x: x)
    with pytest.warns(MacropinnWarning, match="functions differ .*: payoff"):
        compare.errors(stored, model=edited)
    with pytest.raises(InputError, match="another model"):
        fd.simulate(stored, model=edited)
