"""The audit against planted errors, its refusals, and the errors that a PINN states."""

import numpy as np
import planted
import pytest
import torch
from scipy.interpolate import RectBivariateSpline

from macropinn import compare, data, fd, models, pinn, suite
from macropinn.models import CannotJudge, Diffusion, InputError, NotConverged, Slope
from macropinn.suite.grading import errors_of

DISCOUNT, SIGMA = 0.1, 0.3
WAVE = Diffusion(
    states={"x": (0, 1)},
    volatility={"x": SIGMA},
    discount=DISCOUNT,
    payoff=lambda x: 1 + np.cos(np.pi * x),
    boundaries={"x": (Slope(0), Slope(0))},
)


def wave(x):
    return 1 / DISCOUNT + torch.cos(torch.pi * x) / (DISCOUNT + (torch.pi * SIGMA) ** 2 / 2)


def assert_found(audit, error):
    assert error / 1.5 < audit.error < 1.5 * error
    assert audit.interval[0] <= error <= audit.interval[1] < 2.5 * error


@pytest.mark.parametrize(
    ("family", "kind", "error"),
    [
        ("ornstein_uhlenbeck", planted.local, 1e-6),
        ("uniform_entry", planted.at_an_end, 1e-2),
        ("time_to_exit", planted.smooth, 1e-1),
        ("leland", planted.smooth, 1e-4),
        ("merton", planted.local, 1e-5),
        ("regimes", planted.at_an_end, 1e-3),
        ("correlated", planted.smooth, 1e-4),
        ("corridor:5", planted.smooth, 1e-3),
    ],
)
def test_a_planted_error_is_found(family, kind, error):
    known = suite.draw(family, 1).known
    candidate = planted.candidate(known, kind, error, np.random.default_rng(1))
    assert_found(pinn.audit(candidate, known.model), error)


def test_a_candidate_with_no_value_on_an_end_itself_is_audited():
    error = (
        1e-3 * np.sqrt(2 / 27) / float(wave(torch.linspace(0, 1, 10_000)).square().mean().sqrt())
    )
    assert_found(pinn.audit(lambda x: wave(x) + 1e-3 * x * x.log(), WAVE), error)


def test_a_module_in_float32_that_calls_autograd_is_audited():
    class Slope(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = torch.nn.Linear(1, 1, bias=False)
            self.scale.weight.data.fill_(1.01)

        def forward(self, x):
            slope = torch.autograd.grad((x * x).sum() / 2, x, create_graph=True)[0]
            return self.scale(wave(slope))

    for candidate in (module := Slope(), lambda x: module(x)):
        assert_found(pinn.audit(candidate, WAVE), 0.01)


@pytest.mark.parametrize("family", ["straddle", "investment", "american_put"])
def test_a_candidate_that_exits_at_once_is_exposed(family):
    truth = planted.Truth(known := suite.draw(family, 2).known)

    def floor(x):
        return known.model.call("exit_value", {"x": np.asarray(x).ravel()})

    assert_found(pinn.audit(floor, known.model), truth.error(floor(truth.points["x"])))


def test_another_solution_of_the_hjb_is_exposed_though_it_has_no_residual():
    known = suite.draw("pareto", 1).known
    candidate = planted.candidate(known, planted.other_solution, 0.05, np.random.default_rng(1))
    assert_found(audit := pinn.audit(candidate, known.model), 0.05)
    assert audit.residual < 1e-5


def test_a_module_is_audited_as_it_is_and_the_seed_decides():
    class Scaled(torch.nn.Module):
        factor = torch.nn.Parameter(torch.tensor(1.01))

        def forward(self, x):
            return self.factor * wave(x[:, 0])

    space = WAVE.copy_with(
        states=dict.fromkeys("xyz", (0, 1)), volatility=dict.fromkeys("xyz", SIGMA), boundaries={}
    )
    state = torch.get_rng_state()
    first, again, other = (pinn.audit(module := Scaled(), space, seed) for seed in (0, 0, 1))
    assert_found(first, 0.01)
    assert first == again != other and torch.equal(state, torch.get_rng_state())
    assert module.training and module.factor.grad is None and module.factor.dtype == torch.float32


ENDLESS = Diffusion(
    states={"x": (0, np.inf), "y": (0, 1), "z": (0, 1)},
    focus={"x": (0, 1)},
    drift={"x": 0.1},
    volatility=dict.fromkeys("xyz", 0.1),
    discount=0.0,
    payoff=lambda x: np.exp(-x),
    boundaries={"x": ("absorb", "reflect")},
)
RISING = Diffusion(
    states={"x": (-np.inf, np.inf), "y": (0, 1), "z": (0, 1)},
    focus={"x": (-1, 1)},
    volatility=dict.fromkeys("xyz", 0.2),
    discount=0.02,
    payoff=1.0,
)
SHEET = Diffusion(
    states=dict.fromkeys("xyz", (0, 1)),
    volatility=dict.fromkeys("xyz", 0.3),
    discount=0.1,
    payoff=0.1,
)


@pytest.mark.parametrize(
    ("candidate", "model", "cause"),
    [
        (lambda x: (x - 0.5).sqrt(), WAVE, "is not finite at x = "),
        (lambda x: x[:, 0], ENDLESS, "do not end"),
        (lambda x: 50 + 1e-3 * x[:, 0].exp(), RISING, "transversality"),
        (lambda x: 1 + 1e-2 * (0.1 - (x.sum(1) - 1).abs()).relu(), SHEET, "kinks or jumps"),
    ],
)
def test_what_cannot_be_judged_gets_no_number(candidate, model, cause):
    with pytest.raises(CannotJudge, match=cause):
        pinn.audit(candidate, model)


@pytest.mark.parametrize(
    ("candidate", "model", "cause"),
    [
        (wave, None, "give the model"),
        (lambda x: x.repeat(1, 2), WAVE, r"returned shape \(3, 2\)"),
        (lambda x: 1 / 0, WAVE, "ZeroDivisionError"),
        (np.zeros(3), WAVE, "not a ndarray"),
        (wave, "bs", "scalars={'eta_star': ...}"),
        (wave, "aiyagari_shock", "the path of each price"),
        (wave, "huggett", r"agents.replace\(r=...\)"),
    ],
)
def test_bad_input_gets_its_cause(candidate, model, cause):
    with pytest.raises(InputError, match=cause):
        pinn.audit(candidate, model)


@pytest.mark.slow
def test_a_tolerance_trains_on_or_raises():
    known, small = suite.draw("wells", 1).known, {"quick": True, "width": 8}

    def worst(solution):
        return max(data.field_uncertainty_of(solution).values())

    run = pinn.Run(known.model, pinn.Settings(**small))
    run.train()
    goal = worst(run.dataset()) / 3
    solution = pinn.solve(known.model, tolerance=goal, **small)
    assert worst(solution) <= goal and errors_of(solution, known)["v"].true < goal
    with pytest.raises(NotConverged, match="to the tolerance 1e-15") as caught:
        pinn.solve(WAVE, tolerance=1e-15, quick=True)
    assert not caught.value.result.converged
    # Four units use up all the pieces in the first turn.
    with pytest.raises(NotConverged, match="try a wider network"):
        pinn.solve(suite.draw("pareto", 1).model, tolerance=4e-6, quick=True, width=4)
    with pytest.raises(InputError, match="Only the default recipe"):
        pinn.solve(models.Bank(), recipe="paper", tolerance=1e-3)


def test_the_command_audits_a_checkpoint_as_its_training_stated(run):
    solved = run(
        "solve leland --method pinn --quick --pinn-tolerance 1e-3 --checkpoint c.npz --json"
    )
    done = run("audit c.npz --json")
    assert solved.status == done.status == 0 and done.json == solved.json["audit"]
    assert list(done.json) == ["error", "interval", "residual"]
    assert "19 times in 20" in run("audit c.npz --model leland").out
    assert run("audit c.npz --model merton").status == run("audit bs.nc").status == 2
    assert "--pinn-tolerance" in run("solve leland --method pinn --tolerance 1e-3").err


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ReLU])
@pytest.mark.parametrize("family", ["merton", "perpetual_youth", "leland"])
def test_a_rough_fit_of_any_activation_is_judged_in_one_state(family, activation):
    """Its controls run away in places, and outside the focus it was fitted to nothing."""
    truth = planted.Truth(known := suite.draw(family, 3).known)
    (x,), generator = map(torch.tensor, truth.points.values()), torch.Generator().manual_seed(0)
    slopes, shifts = torch.rand(2, 24, generator=generator, dtype=torch.float64) * 2 - 1

    def features(points):
        return activation()((points.reshape(-1, 1) - x.mean()) / x.std() * slopes + shifts)

    gram = features(x).T @ features(x) + 1e-6 * torch.eye(24)
    last = torch.linalg.solve(gram, features(x).T @ torch.tensor(truth.v))
    found = pinn.audit(lambda points: features(points) @ last, known.model)
    assert_found(found, truth.error((features(x) @ last).numpy()))


def test_a_density_that_mixes_slowly_is_right_and_says_so():
    """Mass seldom crosses between two wells, so their shares hang on the depth of the valley."""
    known = suite.draw("wells_idle_control", 0).known
    errors = errors_of(pinn.solve(known.model), known)["mean_x"]
    assert max(errors.true, errors.stated) < 1e-8


def test_small_residuals_do_not_pass_a_value_that_is_infinite():
    with pytest.raises(NotConverged, match="v does not settle.* may be infinite"):
        pinn.solve(suite.draw("infinite_value", 0).model, quick=True)


@pytest.mark.filterwarnings("ignore:The PINN is weak")
def test_a_moment_that_is_infinite_is_named_and_fails_nothing():
    with pytest.warns(models.MacropinnWarning, match="m is infinite"):
        solution = pinn.solve(suite.draw("infinite_moment", 0).model, quick=True)
    assert solution.converged and solution["m"].uncertainty == np.inf


@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
def test_in_two_states_a_wrong_split_of_the_mass_is_found():
    """It leaves no residual but in the valley, where there is hardly any mass."""
    case = suite.draw("wells", 3, spelling="idle_state")
    (run := pinn.Run(case.model)).train()
    networks, x = run.weights.fit.value, run.recipe.solution(run.weights).hjb.nodes["x"]
    masses = networks.masses * np.where(x > np.ptp(x) / 2 + x.min(), 1.3, 1.0)
    fit = run.weights.fit._replace(value=networks._replace(masses=masses / masses.sum()))
    run.state.weights = run.weights._replace(fit=fit)
    true, stated, *_ = errors_of(run.dataset(), case.known)["mean_x"]
    assert true > 1e-3 and true / 1.5 < stated < 1.5 * true


def from_numpy(function):
    return lambda x: torch.as_tensor(function(*x.detach().numpy().T))


@pytest.mark.parametrize("family", ["european", "merton_transition", "turnover"])
def test_an_error_that_is_planted_over_time_is_found(family):
    known = suite.draw(family, 1).known
    (_, horizon), (low, high) = known.model.outline.box.values()

    def share(t, x):
        return 3e-3 * (1 + np.sin(3 * (x - low) / (high - low)) * np.cos(2 * t / horizon))

    points = np.meshgrid(np.linspace(0, horizon, 101), np.linspace(low, high, 101))
    error = np.linalg.norm(known.v(*points) * share(*points)) / np.linalg.norm(known.v(*points))
    candidate = from_numpy(lambda t, x: known.v(t, x) * (1 + share(t, x)))
    assert_found(pinn.audit(candidate, known.model), error)


def test_a_function_is_audited_at_the_prices_that_come_with_it():
    agents = WAVE.copy_with(parameters={"p": 1.0}, payoff=lambda x, p: p * (1 + np.cos(np.pi * x)))
    market = models.Equilibrium(
        agents, {"p": (0.5, 2.0)}, {"clears": lambda p, mean_x: p - 2 * mean_x}
    )
    assert pinn.audit(wave, market, scalars={"p": 1.0}).error < 1e-6
    assert_found(pinn.audit(wave, market, scalars={"p": torch.tensor(1.02)}), 0.02 / 1.02)


def test_a_function_is_audited_for_the_bank():
    """It is a spline through the reference, with a surplus that is 5% too large."""
    reference = data.reference("bank")
    e, z, v = (reference[x].to_numpy() for x in ("e", "z", "v"))
    surplus = RectBivariateSpline(e[::8], z[::4], (v - e[:, None])[::8, ::4])
    points = np.meshgrid(np.linspace(*e[[0, -1]], 200), np.linspace(*z[[0, -1]], 200))
    error = 0.05 * np.linalg.norm(own := surplus.ev(*points)) / np.linalg.norm(own + points[0])
    candidate = from_numpy(lambda e, z: e + 1.05 * surplus.ev(e, z))
    assert_found(pinn.audit(candidate, "bank", scalars={"r_l": float(reference["r_l"])}), error)


def test_a_run_of_bs_is_audited():
    (run := pinn.Run(models.BrunnermeierSannikov(), pinn.Settings(quick=True))).train()
    assert pinn.audit(run).error < 1e-5
    other = models.BrunnermeierSannikov(a=0.1102)
    errors = compare.errors(fd.solve(run.recipe.model), fd.solve(other))
    found = pinn.audit(run, other)
    assert_found(found, errors[found.quantity])
