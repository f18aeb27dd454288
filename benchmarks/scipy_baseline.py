"""Both references the plain way, in SciPy: what the Numba solvers are timed against."""

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

from macropinn import fd
from macropinn.data.mesh import resample
from macropinn.fd.bank.equilibrium import Discretisation
from macropinn.models import bank, bs


def _entry_gap(on, r_l, state):
    """Howard's iteration with sparse LU, then the KFE."""
    generator, discount, *arrays = on.stopping_problem(r_l)
    payoff, floor, forced = (np.broadcast_to(x, on.grid.shape).ravel() for x in arrays)
    matrix = generator.matrix()
    operator = discount * scipy.sparse.eye_array(payoff.size, format="csr") - matrix
    exits = forced | (state["v"].ravel() <= floor + 1e-12)
    while True:
        v, stays = floor * exits, np.flatnonzero(~exits)
        if stays.size:
            v[stays] = splu(operator[stays][:, stays].tocsc()).solve((payoff - operator @ v)[stays])
        improved = forced | np.where(exits, operator @ v - payoff > -1e-12, v < floor)
        if (improved == exits).all():
            break
        exits = improved
    state["v"], entrants = v.reshape(on.grid.shape), on.entrants().ravel()
    if not entrants[stays].any():
        return -1.0
    masses = splu(-matrix[stays][:, stays].T.tocsc()).solve(entrants[stays])
    loans = masses @ bank.loans(on.model, *on.grid.points, r_l).ravel()[stays]
    return bank.entry_gap(on.model, v @ entrants, bank.loan_demand(on.model, r_l) / loans)


def bank_loan_rate(model, nodes=400):
    """The paper's scheme: Brent's method on r_l, started from grids of 50, 100 and 200 nodes."""
    box, state, coarser = list(bank.box(model).values()), {}, None
    r_l, reach = (model.r + bank.highest_loan_rate(model)) / 2, 0.01
    for count in (nodes // 8, nodes // 4, nodes // 2, nodes):
        on, known = Discretisation(model, fd.Grid.uniform(box, (count, count)), "paper"), {}
        state["v"] = (
            resample(state["v"], coarser, on.grid.axes)
            if coarser
            else np.full(on.grid.shape, np.inf)
        )

        def gap(rate, on=on, known=known):
            if rate not in known:
                known[rate] = _entry_gap(on, rate, state)
            return known[rate]

        step = -np.sign(gap(r_l)) * reach
        while gap(r_l) * gap(r_l + step) > 0:
            r_l += step
        r_l, coarser, reach = brentq(gap, r_l, r_l + step, xtol=1e-10), on.grid.axes, 0.1 / count
    return r_l


def bs_eta_star(model, tolerance=1e-9):
    """`solve_ivp` and Brent's method on the starting premium, in the variables of our own shots."""
    shooter, ends = fd.Shooter(model), {}

    def rates(t, y):
        local = bs.dynamics(model, np.exp(t), np.exp(y[0]), y[1], y[2])
        return y[1], local.q_slope_rate, local.theta_slope_rate

    events = [lambda t, y: y[1], lambda t, y: y[2], lambda t, y: shooter.log_ceiling - y[0]]
    for event in events:
        event.terminal = True

    def miss(premium):
        """A shot ends where one slope vanishes. The other slope is what it misses by."""
        start = [premium, shooter.q_power, shooter.theta_power]
        options = {"events": events, "rtol": tolerance, "atol": tolerance / 100}
        with np.errstate(all="ignore"):
            shot = solve_ivp(rates, (-shooter.depth, 0), start, **options)
        ends[premium] = np.exp(shot.t[-1])
        return -abs(shot.y[2, -1]) if shot.t_events[0].size else abs(shot.y[1, -1])

    return ends[brentq(miss, *shooter.bracket(), xtol=tolerance)]
