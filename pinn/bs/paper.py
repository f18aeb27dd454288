"""The paper's recipe for the Brunnermeier-Sannikov model (Fan et al., 2025, section 4).

Where the paper's text is silent or differs from the authors' script, it follows the script.
"""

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
from ..core.recipe import Recipe, in_chunks, root_mean_square, to_numpy, with_derivatives
from ..core.residuals import Residuals, Rows
from ..core.settings import Settings, Size
from ..core.stages import Stage, inverse_time_decay
from ..core.unknowns import Unknowns
from .recipe import BsRecipe, collocation_points, relative_residuals

PSI_UPDATE = 1000
SMALLEST_SHARE = 1e-10
"""Stands for eta = 0, where the slopes of `models.bs` are not defined."""
PSI_NODES = np.linspace(0, 1, 10_000).clip(SMALLEST_SHARE)
"""psi is held as a table on these, and interpolated to the points."""


class _Experiment(NamedTuple):
    size: Size
    """The paper's depth counts the output layer, and so is one more than ours."""
    schedule: list[tuple[float, float, float]]
    """Share of the steps, first learning rate, and the steps after which it has halved."""
    weights: tuple[float, float, float, float, float]
    """Of the equations for q and theta, of q and theta_hat rising, and of q(0)."""
    moment_weights: dict[str, float]


_BY_UNKNOWNS = [
    _Experiment(
        Size(6, 128, 1000, 200_000, "adam"),
        [(1 / 2, 1e-3, 3000), (1 / 2, 1e-5, 3000)],
        (1e6, 1e6, 1e6, 1e6, 1),
        {},
    ),
    _Experiment(
        Size(5, 64, 8190, 200_000, "adam"),
        [(1, 1e-4, 2000)],
        (5e4, 1e4, 1e5, 1e3, 1),
        {"mean_productivity": 1e4, "price_volatility": 5e3},
    ),
    _Experiment(
        Size(5, 64, 8190, 150_000, "adam"),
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

    form = "masked"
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
        return start | {"profile": self.network.uniform(rng), "psi": np.ones_like(PSI_NODES)}

    def in_form(self, form: str) -> Recipe:
        return _EarlierForm(self.model, self.settings, self.unknowns) if form == "box" else self

    def _eta_star(self, weights: Weights) -> Tensor:
        return weights["eta_star"].clamp(0.01, 0.99)

    def _at(self, weights: Weights, points: np.ndarray, tape: Tape = None) -> _Solution:
        p, eta_star = self.unknowns.values(self.model, weights), self._eta_star(weights)
        eta = self.states([points], 1, 1)[0]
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

    def _at_shares(self, weights: Weights, shares: np.ndarray) -> _Solution:
        return self._at(weights, shares * float(self._eta_star(weights)))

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

    def _psi_table(self, weights: Weights) -> tuple[Tensor, bool]:
        """The experts' best psi on its nodes, and whether q and theta_hat both rise."""
        at = self._at(weights, PSI_NODES[float(self._eta_star(weights)) > PSI_NODES])
        psi = self._dynamics(weights, at).psi
        rising = bool((at.q.first >= 0).all() and (at.theta_hat.first >= 0).all())
        return torch.nn.functional.pad(psi, (0, PSI_NODES.size - len(psi)), value=1.0), rising

    def _with_new_psi(self, weights: Weights) -> Weights:
        psi, rising = self._psi_table(weights)
        return weights | {"psi": psi} if rising else weights

    def _points(self) -> np.ndarray:
        """The same for the whole run: even on [0, 1] with its ends, and ten close to zero."""
        close = np.random.default_rng(self.settings.seed).uniform(0, 1e-4, 10)
        return np.union1d(np.linspace(0, 1, self.size.points + 2), close).clip(SMALLEST_SHARE)

    def _problem(self, weights: Weights, rng: np.random.Generator) -> Residuals:
        points = self._points()
        table = weights["psi"] if "psi" in weights else self._psi_table(weights)[0]
        held = self.tensor(np.interp(points, PSI_NODES, to_numpy(table)))
        sizes = self.tensor(np.gradient(points))

        def rows(trial: Weights, tape: Tape) -> Rows:
            inside = int(np.searchsorted(points, float(self._eta_star(trial).detach())))
            # Masked points cost nothing, but Levenberg-Marquardt needs a row for each.
            index = np.arange(points.size if self.size.optimizer == "lm" else inside)
            used, mask = index.clip(max=inside - 1), self.tensor(index < inside)
            at = self._at(trial, points[used], tape)
            local = self._dynamics(trial, at, held[used])
            q_gap, theta_gap = self._curvature_gaps(at, local)
            scale = local.s_eta**2 * at.theta_hat.value
            blocks = {
                "q": q_gap * scale * at.premium,
                "theta": theta_gap * scale * at.theta_hat.value,
                "q rising": at.q.first[0].clamp(max=0),
                "theta_hat rising": at.theta_hat.first[0].clamp(max=0),
            }
            *of_blocks, of_floor = self.experiment.weights
            found = Rows(
                {
                    name: x * mask * (weight / points.size) ** 0.5
                    for (name, x), weight in zip(blocks.items(), of_blocks, strict=True)
                },
                {"q(0)": at.premium[0] * of_floor**0.5},
            )
            if self.unknowns:
                log_density = self._log_flux(at, local) - (at.eta * local.s_eta).square().log()
                masses = log_density[:inside].softmax(0) * sizes[:inside]
                p = self.unknowns.values(self.model, trial)
                moments = bs.moments(p, at.q.value[:inside], held[:inside], masses)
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
                refresh=self._with_new_psi,
            )
            for share, rate, half_life in self.experiment.schedule
        ]

    def learned(self, weights: Weights) -> dict[str, float]:
        return {"eta_star": float(self._eta_star(weights))} | self.unknowns.floats(weights)

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """The default recipe's measure, so that both are held to one standard."""
        t = collocation_points(10_000, rng)
        at = self._at_shares(weights, np.exp(t))
        local = self._dynamics(weights, at)
        gaps = (torch.zeros_like(at.eta), *self._curvature_gaps(at, local))
        residuals = relative_residuals(
            gaps, self.tensor(-np.expm1(t)), at.q_slope.abs(), at.theta_slope.abs(), local
        )
        return {name: root_mean_square(x) for name, x in residuals.items()}

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return {"eta": (0.0, float(self._eta_star(weights)))}

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        eta_star = float(self._eta_star(weights))

        def compute(chunk: Sequence[np.ndarray]) -> dict[str, Tensor]:
            at = self._at(weights, np.maximum(chunk[0], SMALLEST_SHARE * eta_star))
            found = with_derivatives("q", at.q, ["eta"]) | with_derivatives(
                "theta_hat", at.theta_hat, ["eta"]
            )
            return found | {"psi": self._dynamics(weights, at).psi}

        return in_chunks(compute, points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        shares = np.union1d(np.geomspace(SMALLEST_SHARE, 1, 4000), np.linspace(0, 1, 8001)[1:])
        at = self._at_shares(weights, shares)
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


class _EarlierForm(BsPaperRecipe):
    """That of checkpoints with no table of psi, whose default network has a layer more."""

    form = "box"

    def default_size(self) -> Size:
        size = super().default_size()
        if self.settings.quick:
            return size
        return size._replace(depth=size.depth + 1, steps=size.steps if self.unknowns else 300_000)

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        return {name: x for name, x in super().initial(rng).items() if name != "psi"}

    def _with_new_psi(self, weights: Weights) -> Weights:
        return weights
