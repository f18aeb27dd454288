import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import dblquad

from macropinn.models import Bank, BrunnermeierSannikov, InputError, bank, bs


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        (Bank, {"alhpa": 0.3}, "Did you mean 'alpha'"),
        (Bank, {"alpha": 1.2}, r"\(0, 1\)"),
        (Bank, {"sigma": -1}, r"\(0, inf\)"),
        (Bank, {"c_f": math.nan}, r"\[0, inf\)"),
        (Bank, {"e_bar": 2}, "e_max >= e_bar"),
        (BrunnermeierSannikov, {"rho": 0.05}, "rho > r"),
        (BrunnermeierSannikov, {"a": 0.05}, "a > a_low"),
    ],
)
def test_bad_parameters_are_named(kind, values, message):
    with pytest.raises(InputError, match=message):
        kind(**values)


def test_parameters_are_immutable():
    with pytest.raises(ValueError, match="frozen"):
        Bank().alpha = 0.5


def test_entrants_integrate_to_one():
    p = Bank(z_mean=3)
    total = dblquad(lambda z, e: bank.entrant_density(p, e, z), p.e_min, p.e_bar, p.z_min, p.z_max)
    assert total[0] == pytest.approx(1)


@given(st.floats(0.01, 1.2), st.floats(0.2, 10), st.floats(0.031, 0.08))
def test_labor_is_the_best_under_the_cap_in_numpy_and_torch(e, z, r_l):
    p = Bank()
    options = np.geomspace(1e-4, 1, 20_000) * min((p.phi * e / z) ** (1 / p.alpha), 1)
    labor = bank.labor(p, e, z, r_l)
    gains = [(r_l - p.r) * z * x**p.alpha - p.w * x for x in (options, labor)]
    assert z * labor**p.alpha <= p.phi * e * (1 + 1e-12)
    assert gains[1] >= gains[0].max() - 1e-15
    tensors = torch.tensor([e, z], dtype=torch.float64)
    assert [float(x) for x in bank.flows(p, *tensors, r_l)] == pytest.approx(
        bank.flows(p, e, z, r_l)
    )


@given(
    st.floats(0.01, 0.4),
    st.floats(0.1, 0.9),
    st.floats(0.01, 0.3),
    st.floats(0.05, 1),
    st.booleans(),
)
def test_the_log_form_is_the_papers_system(eta, premium, q_slope, theta_slope, held):
    p = BrunnermeierSannikov()
    local = bs.dynamics(p, eta, premium, q_slope, theta_slope, 1.5 * eta if held else None)
    q, dq, dtheta = bs.q_low(p) + premium, q_slope * premium / eta, -theta_slope / eta
    spread = (local.psi - eta) * p.sigma / (1 - (local.psi - eta) * dq / q)
    s_q, s_theta, growth = dq / q * spread, dtheta * spread, (q - 1) / p.kappa
    dividend = (p.a - growth - p.kappa * growth**2 / 2) / q
    drift = -spread * (p.sigma + s_q + s_theta) + eta * (
        dividend + (1 - local.psi) * (p.delta_low - p.delta)
    )
    mu_q = p.r - dividend - growth + p.delta - p.sigma * s_q - s_theta * (p.sigma + s_q)
    assert premium * (local.q_slope_rate + q_slope * (q_slope - 1)) / eta**2 == pytest.approx(
        2 * (mu_q * q - dq * drift) / spread**2
    )
    assert (theta_slope * (1 + theta_slope) - local.theta_slope_rate) / eta**2 == pytest.approx(
        2 * (p.rho - p.r - dtheta * drift) / spread**2
    )
    if local.psi < 1 and not held:
        assert bs.expert_advantage(p, q) == pytest.approx(-(p.sigma + s_q) * s_theta)
