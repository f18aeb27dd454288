"""The recipe of networks on pieces: its linear algebra, its storage, and what it gets right."""

import json
import runpy

import numpy as np
import pytest
from scipy.special import poch

from macropinn import data, models, pinn, suite
from macropinn.pinn.recipe import elimination, gauss_newton
from macropinn.pinn.recipe.networks import Networks
from macropinn.pinn.recipe.pieces import Pieces
from macropinn.pinn.recipe.rows import Rows, Term
from macropinn.suite.grading import errors_of


def random_networks(rng, depth=1, width=3, outputs=2):
    pieces = Pieces(np.array([0.0, 0.3, 0.5, 1.2, 2.0]), np.array([0.0, 1.0, -2.0, 0.5]))
    networks = Networks.zero(pieces, outputs, depth, width, rng)
    return networks._replace(output=rng.normal(size=networks.output.shape))


def dense(blocks, networks):
    """The Jacobian and the residuals, with a column for every weight of every piece."""
    matrices = []
    for pieces, slopes, border, *_ in blocks:
        matrix = np.zeros((len(border), networks.pieces.size, networks.output[0].size))
        for place, k in enumerate(pieces):
            matrix[:, k] += slopes[:, place]
        matrices.append(np.hstack([matrix.reshape(len(border), -1), border]))
    return np.vstack(matrices)


def rows_that_read(count, networks, rng, numbers=0):
    """Each reads so many points, which lie in any pieces."""
    terms = [
        Term(networks.reading(rng.uniform(0, 2, 90)), rng.normal(size=(90, 2, 3, 2)))
        for _ in range(count)
    ]
    return Rows(rng.normal(size=(90, 2)), terms, rng.normal(size=(90, 2, numbers)))


@pytest.mark.parametrize("depth", [1, 2])
def test_the_derivatives_in_the_state_are_those_of_the_values(depth):
    networks = random_networks(np.random.default_rng(depth), depth, 6)._replace(roots=(True, True))
    x, step = np.array([0.1, 0.4, 0.9, 1.7]), 1e-6
    changes = (networks.at(x + step) - networks.at(x - step)) / (2 * step)
    assert changes[:2] == pytest.approx(networks.at(x)[1:], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_jacobian_of_rows_that_read_several_points(count):
    networks = random_networks(rng := np.random.default_rng(count))
    rows, move = rows_that_read(count, networks, rng), rng.normal(size=networks.output.shape)
    matrix = dense(gauss_newton.jacobian([rows], networks), networks)
    moved = rows(networks._replace(output=networks.output + move))
    assert matrix @ np.append(move, 1) == pytest.approx(moved.ravel())


@pytest.mark.parametrize(("count", "numbers"), [(1, 0), (2, 0), (3, 2)])
def test_elimination_by_pieces_is_least_squares(count, numbers):
    networks = random_networks(rng := np.random.default_rng(count))
    blocks = gauss_newton.jacobian(
        [rows_that_read(count, networks, rng, numbers)], networks, numbers
    )
    moves = elimination.least_squares(blocks, 4, np.zeros(networks.output[0].size))
    matrix = dense(blocks, networks)
    expected = np.linalg.lstsq(matrix[:, :-1], -matrix[:, -1])[0]
    assert np.append(*moves) == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.fixture(scope="module")
def declared(root):
    return runpy.run_path(str(root / "tests/fixtures/declared.py"))


STORED = ["general_with_exit", "line_with_prices", "contract", "transition_with_prices"]


@pytest.mark.parametrize("name", STORED)
def test_a_run_that_is_resumed_again_and_again_is_the_unbroken_run(name, declared, resumes_exactly):
    model = declared.get(name) or models.by_name(name)
    resumes_exactly(model, pinn.Settings(quick=True, width=12), least_legs=4)


@pytest.mark.parametrize("name", STORED)
def test_a_checkpoint_of_format_3_gives_the_same_values_and_goes_on(name, declared, root):
    folder, model = root / "tests/fixtures/format_3", declared.get(name)
    stored = json.loads((folder / "evaluations.json").read_text())[name]
    found = pinn.load(folder / f"{name}.npz", model).evaluate(**stored["at"])
    for field, expected in stored["fields"].items():
        assert found[field] == pytest.approx(expected, rel=1e-6, abs=1e-8), field
    run = pinn.load(folder / f"{name}_unfinished.npz", model)
    assert run.stop_reason == "interrupted" and run.train() == "stalled"
    field, expected = next(iter(stored["fields"].items()))
    assert run.evaluate(**stored["at"])[field] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "family",
    [
        pytest.param("wells_no_death", id="a death rate of zero"),
        pytest.param("skiba", id="a kink where paths part"),
        pytest.param("bankruptcy", id="exit beside a constraint"),
        pytest.param("perpetual_youth", id="entry at a point, and a tail"),
        pytest.param("brunnermeier_sannikov", id="a system with a free boundary"),
    ],
)
def test_it_is_right_where_a_fault_once_was(family):
    known = suite.draw(family, 21).known
    for name, (true, stated, floor, _) in errors_of(pinn.solve(known.model), known).items():
        assert true < 1e-4 + floor and not true > max(3 * stated, 1e-6) + floor, name


def test_a_systems_density_is_learned(equations_alone):
    # The drift is p, which is -x, so g is normal with a variance of 0.3^2 / 2.
    model = models.System(
        states={"x": (-1.5, 1.5)},
        unknowns={"p": 0.0},
        equations={"p": lambda x, p: p + x},
        drift={"x": lambda p: p},
        volatility={"x": 0.3},
        moments={"square": lambda x: x**2},
    )
    with equations_alone():
        solution = pinn.solve(model)
    assert float(solution["square"]) == pytest.approx(0.045, rel=1e-7)
    assert 0 < data.summary(solution)["residuals"]["kfe"] < 1e-6


def test_a_missing_condition_at_an_open_end_is_not_passed():
    # Each of exp(x) + b sinh(x) is smooth at the upper end.
    model = models.System(
        states={"x": (0.0, 1.0)},
        unknowns={"u": 1.0},
        equations={"u": lambda u, u_xx: u_xx - u},
        boundaries={"x": ({"u": lambda u: u - 1}, "open")},
    )
    with pytest.raises(models.MacropinnError, match="open|missing"):
        pinn.solve(model)


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
@pytest.mark.filterwarnings("ignore:The PINN")
def test_a_first_order_optimiser_is_less_exact_and_says_so(optimizer):
    known = suite.draw("ornstein_uhlenbeck", 1).known
    solution = pinn.solve(known.model, optimizer=optimizer, steps=4)
    true, stated, *_ = errors_of(solution, known)["v"]
    assert 1e-9 < true < 0.5 and true < 3 * stated


def test_a_further_turn_finds_no_density_where_the_mass_wanders_off():
    run = pinn.Run(suite.draw("gordon", 31).model)
    for _ in range(2):
        run.train()
        assert "g" not in run.dataset(errors=False)
        run.reopen()


def test_capital_leaves_zero_under_an_inada_condition():
    """Merton's (1975) growth model, in which k^(alpha - 1) has a gamma distribution."""
    saving, alpha, wear, sigma = 0.2, 0.33, 0.06, 0.15
    model = models.Diffusion(
        states={"k": (0, np.inf)},
        focus={"k": (1, 15)},
        drift={"k": lambda k: saving * k**alpha - wear * k},
        volatility={"k": lambda k: sigma * k},
        payoff=lambda k: k**alpha,
        discount=0.05,
    )
    shape, rate = (x / (1 - alpha) for x in (1 + 2 * wear / sigma**2, 2 * saving / sigma**2))
    mean = poch(shape, -1 / (1 - alpha)) * rate ** (1 / (1 - alpha))
    assert float(pinn.solve(model)["mean_k"]) == pytest.approx(mean, rel=1e-6)
