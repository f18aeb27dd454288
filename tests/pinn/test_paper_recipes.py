"""The paper's recipes, against the equations and settings as the paper prints them."""

import numpy as np
import pytest
import torch

from macropinn import pinn
from macropinn.models import Bank, BrunnermeierSannikov, bank, bs
from macropinn.pinn.bank import paper as bank_paper

SMALL = {"recipe": "paper", "depth": 2, "width": 6, "points": 64}


def loss_of(run, weights):
    (stage, *_), rng = run.recipe.stages(), np.random.default_rng(0)
    return float(stage.problem(weights, rng)(weights, None).vector().square().sum())


@pytest.mark.parametrize("optimizer", ["adam", "lm"])
@pytest.mark.parametrize("psi_at_zero", [1.0, 0.3])
def test_the_loss_of_bs_is_that_of_the_papers_equations(optimizer, psi_at_zero):
    p = BrunnermeierSannikov(sigma=0.1)
    run = pinn.Run(p, pinn.Settings(optimizer=optimizer, **SMALL))
    everywhere = run.recipe._points()
    eta = everywhere[everywhere < 0.4]
    psi, at = psi_at_zero + (1 - psi_at_zero) * eta, run.evaluate(eta=eta)
    q, dq, ddq, hat, dhat, ddhat = (
        at[name + order] for name in ("q", "theta_hat") for order in ("", "_eta", "_etaeta")
    )
    growth = (q - 1) / p.kappa
    dividend = (p.a - growth - p.kappa * growth**2 / 2) / q
    s_eta = (psi - eta) * p.sigma / (1 - (psi - eta) * dq / q)
    s_q, s_theta = dq / q * s_eta, -dhat * s_eta
    total = p.sigma + s_q
    mu_eta = -(psi - eta) * total * (hat * total + s_theta) + eta * hat * (
        dividend + (1 - psi) * (p.delta_low - p.delta)
    )
    mu_q = hat * (p.r - dividend - growth + p.delta - p.sigma * s_q) - s_theta * total
    rows = [
        ddq * s_eta**2 * hat - 2 * (mu_q * q - dq * mu_eta),
        s_eta**2 * (2 * dhat**2 - hat * ddhat) - 2 * ((p.rho - p.r) * hat**2 + dhat * mu_eta),
        np.minimum(dq, 0),
        np.minimum(dhat, 0),
    ]
    expected = 1e6 * np.square(rows).sum() / everywhere.size + (q[0] - bs.q_low(p)) ** 2
    table = torch.linspace(psi_at_zero, 1, 10_000, dtype=torch.float64)
    assert loss_of(run, run.weights | {"psi": table}) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("q_part", "updated"), [(-1.0, True), (1.0, False)])
def test_psi_starts_at_one_and_moves_only_while_q_rises(q_part, updated):
    run = pinn.Run(BrunnermeierSannikov(sigma=0.3), pinn.Settings(steps=60, **SMALL))
    flat = run.weights["profile"].zero_()
    flat[-2] = q_part
    run.train(1e-9)
    assert (run.state.weights["psi"] == 1).all()
    run.train(1e-9)
    assert run.state.total_steps == 2
    run.train(1e-9)
    assert bool(run.state.weights["psi"].min() < 1) == updated


def test_the_banks_gradient_in_pieces_is_that_of_the_whole(monkeypatch):
    def trained(piece):
        monkeypatch.setattr(bank_paper, "PIECE", piece)
        run = pinn.Run(Bank(), pinn.Settings(steps=3, **SMALL))
        run.train()
        return run.weights["bank"].numpy(), run.state.history["loss"]

    for in_pieces, whole in zip(trained(20), trained(64), strict=True):
        assert in_pieces == pytest.approx(whole, rel=1e-9)


def test_the_banks_loss_inside_is_that_of_the_papers_equations():
    p, r_l, step = Bank(), 0.05, 1e-6
    run = pinn.Run(p, pinn.Settings(**SMALL))
    run.weights["bank"][-2:] = 0.9
    e, z = run.recipe._draw(64, np.random.default_rng(0))
    at = run.evaluate(e=e, z=z)
    m = run.recipe._settled(run.weights)[1]["m"]
    g, g_e, g_z, g_zz = (at["g" + order] * 0.1 / m for order in ("", "_e", "_z", "_zz"))
    (payoff, drift_e), drift_z = bank.flows(p, e, z, r_l), bank.drift_z(p, z)
    slope_e = (bank.drift_e(p, e + step, z, r_l) - bank.drift_e(p, e - step, z, r_l)) / step / 2
    slope_z = bank.drift_z(p, z + 1) - drift_z
    staying = payoff + drift_e * at["v_e"] + drift_z * at["v_z"] + p.sigma**2 / 2 * at["v_zz"]
    hjb = p.r * at["v"] - np.maximum(staying, p.r * e)
    kfe = p.sigma**2 / 2 * g_zz - (slope_e + slope_z) * g - drift_e * g_e - drift_z * g_z
    kfe = (kfe + 0.1 * bank.entrant_density(p, e, z)) * (at["v"] > e + 0.015)
    assert 0 < np.count_nonzero(kfe) < 64
    rows = run.recipe._equation_rows(0, [e, z], run.weights, None).vector().numpy()
    assert rows == pytest.approx(np.append(1e3 * hjb, 5e4**0.5 * kfe) / 8, rel=1e-6)


@pytest.mark.parametrize("name", ["bs", "bank"])
def test_a_stored_run_of_the_earlier_form_trains_on(root, tmp_path, name):
    run = pinn.load(root / f"tests/fixtures/format_1/checkpoint_{name}_paper.npz")
    run.state.stage, run.state.stop_reason = 0, ""
    run.train(checkpoint=tmp_path / "run.npz")
    assert np.isfinite(run.state.history["loss"]).all()
    again = pinn.load(tmp_path / "run.npz")
    assert again.recipe.form == "box" and again.weights.keys() == run.weights.keys()
    full = pinn.Run(run.recipe.model, pinn.Settings(recipe="paper")).recipe
    assert (full.size.depth, full.in_form("box").size.depth) == (6, 7)
