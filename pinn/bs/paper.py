"""The paper's recipe for the Brunnermeier-Sannikov model (Fan et al., 2025, section 4)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import datasets
from ...models import BrunnermeierSannikov, bs
from ...models.bs_results import bs_answer
from ..core.jets import Jet
from ..core.network import Network, Tape, Weights
from ..core.recipe import (
    Recipe,
    Stage,
    in_chunks,
    inverse_time_decay,
    root_mean_square,
    to_numpy,
    with_derivatives,
)
from ..core.residuals import Residuals, Rows, mean_square_rows
from ..core.settings import Settings, Size
from ..core.unknowns import Unknowns
from .recipe import BsRecipe, collocation_points, relative_residuals

PSI_UPDATE = 1000
SMALLEST_SHARE = 1e-10


class _Experiment(NamedTuple):
    size: Size
    schedule: list[tuple[float, float, float]]
    """Share of the steps, first learning rate, and the steps after which it has halved."""
    weights: tuple[float, float, float, float, float]
    """Of the equations for q and theta, of q and theta_hat rising, and of q(0)."""
    moment_weights: dict[str, float]


_BY_UNKNOWNS = [
    _Experiment(
        Size(7, 128, 1000, 300_000, "adam"),
        [(1 / 3, 1e-3, 3000), (2 / 3, 1e-5, 3000)],
        (1e6, 1e6, 1e6, 1e6, 1),
        {},
    ),
    _Experiment(
        Size(6, 64, 8190, 200_000, "adam"),
        [(1, 1e-4, 2000)],
        (5e4, 1e4, 1e5, 1e3, 1),
        {"mean_productivity": 1e4, "price_volatility": 5e3},
    ),
    _Experiment(
        Size(6, 64, 8190, 150_000, "adam"),
        [(1, 5e-4, 1500)],
        (1e6, 2e5, 1e6, 1e4, 10),
        {"mean_productivity": 1e5, "price_volatility": 5e3},
    ),
]


class _Solution(NamedTuple):
    eta: Tensor
    q: Jet
    theta_hat: Jet
    premium: Tensor
    q_slope: Tensor
    theta_slope: Tensor


class BsPaperRecipe(Recipe):
    """Hard boundary ansatz, multiscale inputs, monotonicity losses, and periodic psi."""

    states_errors = False
    tolerances = BsRecipe.tolerances

    def __init__(self, model: BrunnermeierSannikov, settings: Settings, unknowns: Unknowns) -> None:
        self.experiment = _BY_UNKNOWNS[min(len(unknowns.bounds), 2)]
        super().__init__(model, settings, unknowns.on_linear_scale({"a": 10, "sigma": 100}))
        bs.require_finite_prices(model)
        self.network = Network("profile", 10, 2, self.size.depth, self.size.width, "swish")

    def default_size(self) -> Size:
        size = self.experiment.size
        return (
            size._replace(depth=4, width=32, points=1000, steps=3000)
            if self.settings.quick
            else size
        )

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        start = self.unknowns.initial(self.model) | {"eta_star": 0.4, "q_star": 1.0}
        return start | {"profile": self.network.initial(rng)}

    def _eta_star(self, weights: Weights) -> Tensor:
        return weights["eta_star"].clamp(0.01, 0.99)

    def _at(self, weights: Weights, shares: np.ndarray, tape: Tape = None) -> _Solution:
        """The solution at shares of eta*, so that the points move with the boundary."""
        p, eta_star = self.unknowns.values(self.model, weights), self._eta_star(weights)
        eta = Jet.states([self.tensor(shares) * eta_star], 1, 1)[0]
        q_part, theta_part = self.network(weights, [eta * k for k in range(1, 11)], tape)
        gap, share = (eta - eta_star) * (eta - eta_star), eta / eta_star
        q, theta_hat = (
            gap * q_part + weights["q_star"],
            eta * gap * theta_part - share * share + share * 2,
        )
        premium = q.value - bs.q_low(p)
        return _Solution(
            eta.value,
            q,
            theta_hat,
            premium,
            eta.value * q.first[0] / premium,
            eta.value * theta_hat.first[0] / theta_hat.value,
        )

    def _dynamics(self, weights: Weights, at: _Solution, psi: Tensor | None = None) -> bs.Dynamics:
        p = self.unknowns.values(self.model, weights)
        return bs.dynamics(p, at.eta, at.premium, at.q_slope, at.theta_slope, psi)

    @staticmethod
    def _curvature_gaps(at: _Solution, local: bs.Dynamics) -> tuple[Tensor, Tensor]:
        """d slope / dt less what the equations for q'' and theta'' require."""
        q_rate = at.eta**2 * at.q.second[0] / at.premium + at.q_slope * (1 - at.q_slope)
        theta_rate = at.eta**2 * at.theta_hat.second[0] / at.theta_hat.value + at.theta_slope * (
            1 - at.theta_slope
        )
        return q_rate - local.q_slope_rate, theta_rate - local.theta_slope_rate

    def _log_flux(self, at: _Solution, local: bs.Dynamics) -> Tensor:
        total = torch.nn.functional.pad(
            torch.cumulative_trapezoid(local.density_rate, at.eta.log()), (1, 0)
        )
        return total - total[-1]

    def _problem(self, weights: Weights, rng: np.random.Generator) -> Residuals:
        shares = np.sort(
            np.append(np.linspace(0, 1, self.size.points + 1)[1:], np.linspace(0, 2.5e-4, 11)[1:])
        )
        psi = self._dynamics(weights, self._at(weights, shares)).psi
        sizes = self.tensor(np.gradient(shares))

        def rows(trial: Weights, tape: Tape) -> Rows:
            at = self._at(trial, shares, tape)
            local = self._dynamics(trial, at, psi)
            (q_gap, theta_gap), scale = (
                self._curvature_gaps(at, local),
                local.s_eta**2 * at.theta_hat.value,
            )
            blocks = {
                "q": q_gap * scale * at.premium,
                "theta": theta_gap * scale * at.theta_hat.value,
                "q rising": at.q.first[0].clamp(max=0),
                "theta_hat rising": at.theta_hat.first[0].clamp(max=0),
                "q(0)": self._at(trial, np.zeros(1), tape).premium,
            }
            found = Rows(
                {
                    name: mean_square_rows(x, weight)
                    for (name, x), weight in zip(
                        blocks.items(), self.experiment.weights, strict=True
                    )
                }
            )
            if self.unknowns:
                masses = (
                    self._log_flux(at, local) - (at.eta * local.s_eta).square().log()
                ).softmax(0) * sizes
                moments = bs.moments(
                    self.unknowns.values(self.model, trial), at.q.value, psi, masses
                )
                found.totals["moments"] = self.unknowns.weighted_gaps(
                    moments, self.experiment.moment_weights
                )
            return found

        return rows

    def stages(self) -> Sequence[Stage]:
        names = ["profile", "eta_star", "q_star", *self.unknowns.bounds]
        # psi is held between updates. A shortened run keeps at least thirty of them.
        update = max(min(PSI_UPDATE * self.effort // 20, self.size.steps // 30), 1)
        return [
            Stage(
                "paper",
                names,
                self.steps(share),
                self._problem,
                update,
                learning_rate=inverse_time_decay(rate, half_life),
            )
            for share, rate, half_life in self.experiment.schedule
        ]

    def learned(self, weights: Weights) -> dict[str, float]:
        return {"eta_star": float(self._eta_star(weights))} | self.unknowns.floats(weights)

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """The default recipe's measure, so that both are held to one standard."""
        t = collocation_points(10_000, rng)
        at = self._at(weights, np.exp(t))
        local = self._dynamics(weights, at)
        gaps = (torch.zeros_like(at.eta), *self._curvature_gaps(at, local))
        residuals = relative_residuals(
            gaps, self.tensor(-np.expm1(t)), at.q_slope.abs(), at.theta_slope.abs(), local
        )
        return {name: root_mean_square(x) for name, x in residuals.items()}

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return {"eta": (0.0, float(self._eta_star(weights)))}

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        def compute(chunk: Sequence[np.ndarray]) -> dict[str, Tensor]:
            at = self._at(
                weights, np.maximum(chunk[0] / float(self._eta_star(weights)), SMALLEST_SHARE)
            )
            found = with_derivatives("q", at.q, ["eta"]) | with_derivatives(
                "theta_hat", at.theta_hat, ["eta"]
            )
            return found | {"psi": self._dynamics(weights, at).psi}

        return in_chunks(compute, points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        shares = np.union1d(np.geomspace(SMALLEST_SHARE, 1, 4000), np.linspace(0, 1, 8001)[1:])
        at = self._at(weights, shares)
        local, nodes = self._dynamics(weights, at), to_numpy(at.eta.log())
        table = to_numpy(
            torch.stack(
                [
                    at.premium,
                    at.q_slope,
                    at.theta_hat.value,
                    at.theta_slope,
                    self._log_flux(at, local),
                ]
            )
        )
        eta_psi = float(at.eta[(local.psi >= 1).int().argmax()])
        edges = np.append(nodes[:-1:10], nodes[-1])
        found = bs_answer(
            model := self.estimated(weights),
            lambda log_eta: np.array([np.interp(log_eta, nodes, row) for row in table]),
            edges,
            eta_psi,
        )
        return datasets.assemble(model, found)
