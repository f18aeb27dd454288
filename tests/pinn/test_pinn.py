import math
import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.nn.functional import silu, softplus

from macropinn import compare, data, fd, pinn
from macropinn.data import datasets
from macropinn.models import (
    Bank,
    BrunnermeierSannikov,
    InputError,
    MacropinnWarning,
    NoEquilibrium,
    NotConverged,
)
from macropinn.pinn.bs.recipe import BsRecipe
from macropinn.pinn.core import optimisers, residuals
from macropinn.pinn.core.jets import Jet
from macropinn.pinn.core.network import Network
from macropinn.pinn.core.stages import Stage

BS = BrunnermeierSannikov()
TINY = {"width": 6, "depth": 2, "points": 64, "steps": 12}
pytestmark = pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")


@pytest.mark.parametrize("activation", ["tanh", "swish"])
def test_jets_and_the_jacobian_match_autograd(activation):
    network, rng = Network("net", 2, 1, 2, 5, activation), np.random.default_rng(0)
    weights, points = (
        {"net": torch.tensor(network.initial(rng, bias=0.3))},
        torch.tensor(rng.uniform(1, 2, (2, 7))),
    )

    def output(trial, at, tape=None):
        x, y = Jet.states(at, 1, 2)
        return network(trial, [(x * y).log(), (x / y).asinh().softplus()], tape)[0]

    def rows(trial, tape):
        jet = output(trial, points, tape)
        return residuals.Rows(
            {"pde": jet.second[1] * jet.value + jet.first[0]},
            {"sum": jet.value.sum() ** 2},
            {"pde": torch.ones(1, 7).double()},
        )

    def plain(flat, at):
        units = torch.stack([at.prod(0).log(), softplus((at[0] / at[1]).asinh())], 1)
        for inputs, outputs in network.layers:
            matrix, bias, flat = flat.tensor_split([inputs * outputs, (inputs + 1) * outputs])
            mixed = units @ matrix.view(outputs, inputs).T + bias
            units = {"tanh": torch.tanh, "swish": silu}[activation](mixed)
        return mixed[:, 0]

    def plain_rows(flat):
        value = plain(flat, at := points.clone().requires_grad_())
        (first,) = torch.autograd.grad(value.sum(), at, create_graph=True)
        (second,) = torch.autograd.grad(first[1].sum(), at, create_graph=True)
        pde = second[1] * value + first[0]
        return torch.cat([pde, value.sum()[None] ** 2, pde.sum()[None]])

    hessian = torch.autograd.functional.hessian(lambda at: plain(weights["net"], at).sum(), points)
    assert torch.allclose(
        output(weights, points).second, hessian.reshape(14, 14).diagonal().view(2, 7)
    )
    expected = torch.autograd.functional.jacobian(plain_rows, weights["net"])
    backward = torch.autograd.functional.jacobian(
        lambda flat: rows({"net": flat}, None).vector(), weights["net"]
    )
    assert torch.allclose(backward, expected)
    with torch.no_grad():
        assert torch.allclose(residuals.linearise(rows, weights, ["net"])[1], expected)


@pytest.mark.parametrize("name", optimisers.OPTIMISERS)
def test_a_non_finite_step_is_rejected_and_training_goes_on(name):
    """The minimum is at 0.01, and a full step from 1 lands where the log is NaN."""
    weights, memory, strayed = {"x": torch.tensor(1.0, dtype=torch.float64)}, {}, []

    def rows(trial, tape):
        strayed.append(bool(trial["x"] < 0))
        return residuals.Rows({}, {"gap": (100 * trial["x"]).log()})

    stage = Stage(
        "test", ["x"], 0, None, damping=1e-6, learning_rate=lambda step: 2 / (1 + step / 5)
    )
    for step in range(400):
        weights = optimisers.OPTIMISERS[name](rows, weights, stage, step, memory)[0] or weights
    assert any(strayed) and float(weights["x"]) == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param(
            {"sigma": 0.1, "kappa": 2, "a": 0.06, "delta_low": 0.03}, marks=pytest.mark.slow
        ),
    ],
)
def test_the_bs_pinn_matches_shooting_and_can_be_evaluated(changes, tmp_path):
    model = BS.replace(**changes)
    network, reference = pinn.solve(model, checkpoint=tmp_path / "run.npz"), fd.solve(model)
    assert max(compare.errors(network, reference).values()) < 1e-6
    assert max(data.field_uncertainty_of(network)[x] for x in ("q", "theta_hat")) < 1e-6
    assert set(reference) <= set(network) and network["loss"].size > 10
    loaded, eta = (
        pinn.load(tmp_path / "run.npz"),
        np.array([0.05, 0.1]) + np.array([[-1e-5], [0], [1e-5]]),
    )
    found = loaded.evaluate(eta=eta)
    for name in ("q", "theta_hat"):
        assert found[name][1] == pytest.approx(
            reference[name].interp(eta=eta[1]).to_numpy(), rel=1e-6
        )
        for field, slope in ((name, f"{name}_eta"), (f"{name}_eta", f"{name}_etaeta")):
            assert (found[field][2] - found[field][0]) / 2e-5 == pytest.approx(
                found[slope][1], rel=1e-3
            )
    with pytest.raises(InputError, match="outside the trained range"):
        loaded.evaluate(eta=0.99)


@pytest.mark.usefixtures("no_stated_errors")
def test_the_quick_bank_pinn_matches_finite_differences(tmp_path):
    model = Bank(alpha=0.32, sigma=0.09)
    network, reference = (
        pinn.solve(model, quick=True, checkpoint=tmp_path / "run.npz"),
        fd.solve(model),
    )
    limits = {"v": 0.0025, "g_c": 0.01, "r_l": 2e-4, "m": 0.02} | dict.fromkeys(
        model.moment_names, 0.005
    )
    assert not compare.errors(network, reference).exceeded(limits)
    assert network["g"].min() >= 0 and not (network["g"] * network["exits"]).any()
    assert {"hjb", "kfe", "mass_balance", "entry", "market_clearing"} <= datasets.recorded(
        network, "residuals"
    ).keys()
    found = pinn.load(tmp_path / "run.npz").evaluate(e=[0.5, 0.5001], z=8.0)
    assert np.diff(found["v"])[0] / 1e-4 == pytest.approx(found["v_e"].mean(), rel=1e-5)


@pytest.mark.slow
def test_the_bank_pinn_states_its_errors(bank):
    graded = compare.errors(pinn.solve(Bank(), quick=True), bank)
    for name in ("v", "g_c"):
        assert graded[name] / 3 < graded.stated_errors()[name] < 2e-3, name
    assert graded["m"] / 3 < graded.stated_errors()["m"] < 2e-2


@pytest.mark.parametrize("model", [BS, Bank()], ids=["bs", "bank"])
@pytest.mark.slow
def test_the_papers_recipe_learns_and_does_not_claim_convergence(model):
    solution = pinn.solve(model, recipe="paper", depth=2, width=16, points=256, steps=1200)
    assert solution["loss"].min() < solution["loss"][0] / 10
    assert not solution.attrs["converged"] and solution.attrs["stop_reason"] == "step_budget"


def test_seeds_decide_and_the_callers_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    first, again, other = (pinn.solve(BS, seed=seed, **TINY)["q"] for seed in (3, 3, 4))
    assert first.equals(again) and not first.equals(other)
    assert (
        torch.equal(before[0], torch.get_rng_state())
        and (before[1] == np.random.get_state()[1]).all()
    )
    assert (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()) == (
        before[2],
        torch.float32,
        True,
    )


@pytest.mark.parametrize(
    ("model", "options"),
    [(BS, {"optimizer": name}) for name in optimisers.OPTIMISERS]
    + [(BS, {"recipe": "paper"}), (Bank(), {})],
)
def test_a_run_resumed_after_every_step_is_the_unbroken_run(model, options, tmp_path):
    whole = pinn.Run(model, pinn.Settings(**TINY | options))
    whole.save(path := tmp_path / "run.npz")
    whole.train()
    while (resumed := pinn.load(path)).train(1e-9, path) == "time_limit":
        pass
    assert resumed.state.history["loss"] == whole.state.history["loss"]
    assert all(torch.equal(resumed.weights[name], x) for name, x in whole.weights.items())


@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.slow
def test_ctrl_c_saves_and_a_new_process_resumes(tmp_path):
    line = "-m macropinn solve bs --method pinn --steps 40 --checkpoint run.npz -o out.nc"
    command = [sys.executable, *line.split()]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert "loss" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read() and process.wait() == 130
    assert (
        pinn.load(tmp_path / "run.npz").stop_reason == "interrupted"
        and not (tmp_path / "out.nc").exists()
    )
    subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert data.load(tmp_path / "out.nc")["q"].equals(pinn.solve(BS, steps=40)["q"])


@pytest.mark.usefixtures("steady_clock")
def test_a_time_limit_keeps_a_marked_result():
    with pytest.warns(MacropinnWarning, match="time limit"):
        solution = pinn.solve(BS, time_limit=0.2)
    assert (solution.attrs["converged"], solution.attrs["stop_reason"]) == (0, "time_limit")
    assert math.isfinite(solution["eta_star"])


@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.slow
def test_no_equilibrium_is_never_reported_as_converged(monkeypatch):
    for model in (BS.replace(a=0.16), Bank(c_f=5)):
        with pytest.raises(NoEquilibrium):
            pinn.solve(model)
    # Every restart of the schedule is tried in vain, so a shorter one serves.
    size = BsRecipe.default_size
    monkeypatch.setattr(BsRecipe, "default_size", lambda self: size(self)._replace(steps=40))
    with pytest.raises(NotConverged, match="residuals on fresh points"):
        pinn.solve(BS.replace(a=0.128), quick=True)


def test_checkpoints_run_no_code_and_belong_to_one_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    (tmp_path / "pickle.npz").write_bytes(pickle.dumps(Trap()))
    np.savez(tmp_path / "inside.npz", checkpoint=np.array([Trap()]))
    pinn.Run(BS).save(tmp_path / "run.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "run.npz").read_bytes()[:900])
    for name in ("pickle", "inside", "cut"):
        with pytest.raises(InputError, match="not a macropinn checkpoint"):
            pinn.load(tmp_path / f"{name}.npz")
    assert not (tmp_path / "sprung").exists()
    with pytest.raises(InputError, match="its sigma is 0.025, not 0.1"):
        pinn.solve(BS.replace(sigma=0.1), checkpoint=tmp_path / "run.npz")
