"""The default recipe for the Brunnermeier-Sannikov model.

One network of t = log(eta / eta*) gives the log premium and both slopes of `models.bs`. The slopes
are positive and vanish at eta* by construction, so the rows are the three first-order equations.
eta* is learned: it is the only value at which they have a solution that stays bounded on the left.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from scipy.optimize import brentq
from torch import Tensor

from ...data import datasets
from ...models import BrunnermeierSannikov, bs
from ...models.bs_results import bs_answer
from ...models.parameters import Values
from ...models.quadrature import gauss_rule
from ..core.jets import Jet
from ..core.network import Network, Tape, Weights
from ..core.recipe import Correct, Recipe, in_chunks, lattice, root_mean_square, to_numpy
from ..core.residuals import Residuals, Rows, mean_square_rows, together
from ..core.settings import Settings, Size
from ..core.stages import BENDS, Stage
from ..core.unknowns import Unknowns

DEPTH = 23.0
"""The equations are trained down to eta* exp(-DEPTH)."""
ATTEMPTS = 4
EASING_STEPS = 10
FOUND = 1e-5
"""A loss below which only the true solution has been seen to lie."""


class Profile(NamedTuple):
    log_premium: Jet
    q_slope: Jet
    theta_slope: Jet
    dynamics: bs.Dynamics


class _Inputs(NamedTuple):
    """All at a set of points that training does not change."""

    t: Jet
    share: Tensor
    """eta / eta*."""
    room: Jet
    features: list[Jet]


def collocation_points(count: int, rng: np.random.Generator) -> np.ndarray:
    """Values of t: even in eta, reaching deep toward zero, and close to eta*."""
    even, deep, close = (lattice(round(count * share), rng, 1)[0] for share in (0.4, 0.4, 0.2))
    return np.concatenate([np.log1p(-even), -DEPTH * deep**2, -0.5 * close**2, [0]]).clip(
        -DEPTH, -1e-9
    )


def relative_residuals(
    gaps: Sequence[Tensor], room: Tensor, q_slope: Tensor, theta_slope: Tensor, local: bs.Dynamics
) -> dict[str, Tensor]:
    """The gaps in the three first-order equations, weighted. `room` is 1 - eta / eta*."""
    # The second-order equations divide by the variance of eta, which is tiny near eta*.
    variance = local.s_eta**2 / 2
    weight = variance / (variance + 0.05)
    # In absolute terms, slopes that vanish everywhere would pass for a solution.
    q_size, theta_size = (1 / (1 + room / slope) for slope in (q_slope, theta_slope))
    return {
        "premium": gaps[0] / q_size,
        "q": gaps[1] * weight / q_size,
        "theta": gaps[2] * weight / theta_size,
    }


class BsRecipe(Recipe):
    tolerances = {"premium": 1e-4, "q": 1e-4, "theta": 1e-4}

    def __init__(self, model: BrunnermeierSannikov, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns)
        bs.require_finite_prices(model)
        self.network = Network("profile", 5, 4, self.size.depth, self.size.width)

    def default_size(self) -> Size:
        return Size(2, 16, 400, 200 if self.settings.quick else 700)

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        start = {"eta_star": rng.normal(-1, 0.7), "kink": 0.0, "eased": 0.0}
        return (
            self.unknowns.initial(self.model)
            | start
            | {"profile": self.network.initial(rng, 0.1, 0.3)}
        )

    def _parameters(self, weights: Weights) -> Values:
        """The model's parameters; or, while "eased", some way toward a milder economy."""
        share, p = float(weights["eased"]), self.model
        if not share:
            return self.unknowns.values(p, weights)
        mild = {"a_low": min(p.a_low, 0.45 * p.a), "delta_low": max(p.delta_low, p.delta + 0.05)}
        eased = {
            name: getattr(p, name) + share**2 * (x - getattr(p, name)) for name, x in mild.items()
        }
        return p.substitute(sigma=p.sigma * (0.04 / p.sigma) ** share, **eased)

    def _inputs(self, weights: Weights, points: np.ndarray, order: int) -> _Inputs:
        t = self.states([points], order)[0]
        share = t.exp()
        # Second derivatives jump where psi reaches one. "kink" is that place, once it is known.
        past_kink = (t - weights["kink"]).positive_part()
        features = [
            share * 2 - 1,
            (1 - t * 0.5) ** -1 * 2 - 1,
            (0.01 - t).log() * 0.3,
            (t * 20).exp(),
            past_kink * past_kink * 4,
        ]
        return _Inputs(t, share.value, t.chain(-t.value.expm1(), *[-share.value] * 2), features)

    def _profile(self, weights: Weights, inputs: _Inputs, tape: Tape) -> Profile:
        p, (t, share, room, features) = self._parameters(weights), inputs
        level, q_gap, theta_gap, tilt = self.network(weights, features, tape)
        log_premium = level + t * (tilt * 0.1 + 0.2) - 1
        q_slope, theta_slope = room * (q_gap - 1).exp(), room * theta_gap.exp()
        eta = share * weights["eta_star"].sigmoid()
        local = bs.dynamics(p, eta, log_premium.value.exp(), q_slope.value, theta_slope.value)
        return Profile(log_premium, q_slope, theta_slope, local)

    def _at(self, weights: Weights, t: np.ndarray, order: int = 0, tape: Tape = None) -> Profile:
        return self._profile(weights, self._inputs(weights, t, order), tape)

    def _residuals(self, weights: Weights, inputs: _Inputs, tape: Tape = None) -> dict[str, Tensor]:
        at = self._profile(weights, inputs, tape)
        gaps = (
            at.log_premium.first[0] - at.q_slope.value,
            at.q_slope.first[0] - at.dynamics.q_slope_rate,
            at.theta_slope.first[0] - at.dynamics.theta_slope_rate,
        )
        return relative_residuals(
            gaps, inputs.room.value, at.q_slope.value, at.theta_slope.value, at.dynamics
        )

    def corrected(self, weights: Weights, correct: Correct) -> Weights:
        problem = partial(self._problem, count=4 * max(self.size.points, 400))
        return correct(weights, ["profile", "eta_star"], problem)

    def _problem(self, weights: Weights, rng: np.random.Generator, count: int) -> Residuals:
        inputs = self._inputs(weights, collocation_points(count, rng), 1)
        return lambda trial, tape: Rows(
            {name: mean_square_rows(x) for name, x in self._residuals(trial, inputs, tape).items()}
        )

    def _joint_problem(self, weights: Weights, rng: np.random.Generator, pull: float) -> Residuals:
        edges = self._edges(weights, 50)
        fit = self.unknowns.problem(
            lambda trial, tape: self._moments(trial, edges, tape), weights, 1, pull, 0.1
        )
        return together(self._problem(weights, rng, self.size.points), fit)

    def stages(self) -> Sequence[Stage]:
        names, points = ["profile", "eta_star"], self.size.points
        bends = 0 if self.unknowns else BENDS
        search = Stage(
            "search",
            names,
            max(self.steps(0.15), min(self.size.steps, 100 * self.effort)),
            partial(self._problem, count=max(points // 2, 16)),
            bends=bends,
            good_enough=FOUND / 10,
        )
        harden = search._replace(
            steps=search.steps // 4, prepare=self._harden, needed=lambda at: bool(at["eased"])
        )
        retry = [search._replace(prepare=self._restart_if_stuck), *[harden] * EASING_STEPS, search]
        # Adam and L-BFGS seldom get below FOUND, so for them a restart would only lose ground.
        retries = (
            [x._replace(spare=True) for x in retry]
            * (ATTEMPTS - 1)
            * (self.effort == 1 and self.settings.steps is None)
        )
        polish = Stage(
            "polish",
            names,
            self.steps(0.18),
            partial(self._problem, count=points),
            bends=bends,
            good_enough=self.aim(2e-14),
            prepare=self._place_kink,
        )
        if self.turn:
            return [polish] * 4
        if not self.unknowns:
            return [search, *retries, *[polish._replace(steps=self.steps(0.04))] * 3, *[polish] * 4]
        fit = polish._replace(
            name="estimate",
            trainable=[*names, *self.unknowns.bounds],
            problem=partial(self._joint_problem, pull=3e-5),
        )
        travel = fit._replace(
            problem=partial(self._joint_problem, pull=1e-3),
            steps=self.steps(0.015),
            good_enough=FOUND / 100,
        )
        return [
            search,
            *retries,
            *[travel] * 50,
            *[fit._replace(steps=self.steps(0.04))] * 3,
            *[fit] * 3,
        ]

    def _restart_if_stuck(self, weights: Weights, rng: np.random.Generator) -> Weights:
        if (
            self._problem(weights, rng, self.size.points)(weights, None).vector().square().sum()
            < 30 * FOUND
        ):
            return weights
        # Extreme parameters have local minima, which a path from mild ones goes around.
        return self.tensors(self.initial(rng) | {"eased": 1.0})

    def _harden(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return weights | {
            "eased": self.tensor(max(round(float(weights["eased"]) - 1 / EASING_STEPS, 9), 0))
        }

    def _place_kink(self, weights: Weights, rng: np.random.Generator) -> Weights:
        """Move the kink to where psi reaches one; its input, off until now, starts at zero."""
        flat = weights["profile"].clone()
        if weights["kink"] == 0:
            inputs, units = self.network.layers[0]
            flat[inputs - 1 : inputs * units : inputs] = 0
        return weights | {"profile": flat, "kink": self.tensor(self._log_share_at_cap(weights))}

    def _log_share_at_cap(self, weights: Weights) -> float:
        def excess(t: float) -> float:
            return float(self._at(weights, np.array([t])).dynamics.uncapped_psi) - 1

        return (
            brentq(excess, -DEPTH, -1e-9, xtol=1e-13)
            if excess(-DEPTH) < 0 < excess(-1e-9)
            else -1e-9
        )

    def _edges(self, weights: Weights, pieces: int) -> np.ndarray:
        return np.union1d(-np.geomspace(DEPTH, 1e-4, pieces), [self._log_share_at_cap(weights), 0])

    def _integrals(
        self, weights: Weights, edges: np.ndarray, t: np.ndarray, tape: Tape = None
    ) -> Tensor:
        """log theta and the density's log flux at t, integrated back from zero at eta*."""
        above = np.searchsorted(edges, t).clip(1, edges.size - 1)
        spans = np.concatenate(
            [np.stack([edges[:-1], edges[1:]], 1), np.stack([t, edges[above]], 1)]
        )
        nodes, sizes = gauss_rule(spans, 4)
        at = self._at(weights, nodes.ravel(), tape=tape)
        rates = torch.stack([at.theta_slope.value, -at.dynamics.density_rate]).view(2, *nodes.shape)
        whole, partial_piece = (
            (rates * self.tensor(sizes)).sum(-1).split([edges.size - 1, t.size], 1)
        )
        from_edge = torch.nn.functional.pad(whole.flip(1).cumsum(1).flip(1), (0, 1))
        return from_edge[:, above] + partial_piece

    def _moments(self, weights: Weights, edges: np.ndarray, tape: Tape) -> dict[str, Tensor]:
        t, sizes = gauss_rule(edges, 3)
        p, at = self.unknowns.values(self.model, weights), self._at(weights, t, tape=tape)
        log_masses = self._integrals(weights, edges, t, tape)[1] + self.tensor(np.log(sizes) - t)
        masses = (log_masses - log_masses.max().detach()).exp() / at.dynamics.s_eta**2
        return bs.moments(p, bs.q_low(p) + at.log_premium.value.exp(), at.dynamics.psi, masses)

    def learned(self, weights: Weights) -> dict[str, float]:
        return {"eta_star": float(weights["eta_star"].sigmoid())} | self.unknowns.floats(weights)

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        inputs = self._inputs(weights, collocation_points(10_000, rng), 1)
        residuals = self._residuals(weights | {"eased": self.tensor(0.0)}, inputs)
        return {name: root_mean_square(x) for name, x in residuals.items()}

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        eta_star = self.learned(weights)["eta_star"]
        return {"eta": (eta_star * np.exp(-DEPTH), eta_star)}

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        edges, eta_star = self._edges(weights, 200), self.learned(weights)["eta_star"]

        def compute(chunk: Sequence[np.ndarray]) -> dict[str, Tensor]:
            t, eta = np.log(chunk[0] / eta_star), self.tensor(chunk[0])
            at, theta_hat = self._at(weights, t, 1), (-self._integrals(weights, edges, t)[0]).exp()
            found, premium = {"psi": at.dynamics.psi}, at.log_premium.value.exp()
            for name, size, slope in (
                ("q", premium, at.q_slope),
                ("theta_hat", theta_hat, at.theta_slope),
            ):
                found[f"{name}_eta"] = size * slope.value / eta
                found[f"{name}_etaeta"] = (
                    size * (slope.first[0] + slope.value * (slope.value - 1)) / eta**2
                )
            return {
                "q": bs.q_low(self.estimated(weights)) + premium,
                "theta_hat": theta_hat,
            } | found

        return in_chunks(compute, points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        edges, shift = self._edges(weights, 200), np.log(self.learned(weights)["eta_star"])

        def states(log_eta: np.ndarray) -> np.ndarray:
            t = np.minimum(log_eta - shift, 0)
            at, (log_theta, log_flux) = self._at(weights, t), self._integrals(weights, edges, t)
            return to_numpy(
                torch.stack(
                    [
                        at.log_premium.value.exp(),
                        at.q_slope.value,
                        (-log_theta).exp(),
                        at.theta_slope.value,
                        log_flux,
                    ]
                )
            )

        eta_psi = np.exp(shift + self._log_share_at_cap(weights))
        model = self.estimated(weights)
        return datasets.assemble(model, bs_answer(model, states, edges + shift, eta_psi))
