"""The paper's recipe for the bank model (Fan et al., 2025, section 3).

Where the paper's text is silent or differs from the authors' script, it follows the script.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import datasets
from ...models import Bank, bank
from ...models.parameters import Values
from ..core.jets import Jet
from ..core.network import Network, Tape, Weights
from ..core.recipe import Recipe, in_chunks, lattice, to_numpy, with_derivatives
from ..core.residuals import InPieces, Residuals, Rows, mean_square_rows
from ..core.settings import Settings, Size
from ..core.stages import Stage, inverse_time_decay
from ..core.unknowns import Unknowns
from .density import z_flux, z_inflow
from .recipe import BankRecipe, require_some_gain

MASK_MARGIN = 0.015
"""The authors' scripts keep g where v > e + 0.015."""
RATE_SCALE = 100.0
PIECE = 1024
"""Points whose gradient is taken at once."""
LOSS_WEIGHTS = {"hjb": 1e6, "kfe": 5e4, "entry": 1e3, "v at e_min": 1e2, "v_z": 1e3, "flux": 1e5}
MOMENT_WEIGHTS = {
    "mean_equity": 1e2,
    "mean_productivity": 1e1,
    "mean_leverage": 1.0,
    "mean_labor": 1e6,
}


class BankPaperRecipe(Recipe):
    """One network for v and g on uniform points, with soft boundaries and m fixed until the end."""

    form = "squared"
    entrants = 0.1
    """The flow of them in training."""
    states_errors = False
    tolerances = BankRecipe.tolerances

    def __init__(self, model: Bank, settings: Settings, unknowns: Unknowns) -> None:
        super().__init__(model, settings, unknowns.on_linear_scale({"alpha": 10, "c_f": 100}))
        require_some_gain(model)
        self.network = Network("bank", 2, 2, self.size.depth, self.size.width)
        self.area = (model.e_max - model.e_min) * (model.z_max - model.z_min)

    def default_size(self) -> Size:
        if self.settings.quick:
            return Size(4, 32, 2**11, 3000, "adam")
        points = 2**14 if 0 < len(self.unknowns.bounds) <= 2 else 2**16
        return Size(6, 64, points, 150_000 if self.unknowns else 75_000, "adam")

    def initial(self, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
        # At the paper's parameters, the script's start of 5%.
        r_l = 0.6 * self.model.r + 0.4 * bank.highest_loan_rate(self.model)
        start = {"r_l": RATE_SCALE * r_l, "bank": self.network.uniform(rng)}
        return self.unknowns.initial(self.model) | start

    def in_form(self, form: str) -> Recipe:
        return _EarlierForm(self.model, self.settings, self.unknowns) if form == "box" else self

    def _density(self, output: Jet) -> Jet:
        return output * output * (1 / self.entrants)

    def _prices(self, weights: Weights) -> tuple[Values, Tensor]:
        p = self.unknowns.values(self.model, weights)
        margin = 1e-3 * (bank.highest_loan_rate(p) - p.r)
        return p, (weights["r_l"] / RATE_SCALE).clamp(
            p.r + margin, bank.highest_loan_rate(p) - margin
        )

    def _at(
        self, weights: Weights, points: Sequence[np.ndarray], order: int = 2, tape: Tape = None
    ) -> tuple[Jet, Jet, Jet, Jet]:
        """e, z, v, and g for a unit flow of entrants. Order 2 adds v_zz, and 3 v_ee too."""
        e, z = self.states(points, min(order, 1), max(order - 1, 0))
        v, g = self.network(weights, [e, z], tape)
        return e, z, v, self._density(g) * (v.value > e.value + MASK_MARGIN)

    def _draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        box = bank.box(self.model).values()
        return [
            low + (high - low) * x for (low, high), x in zip(box, lattice(count, rng), strict=True)
        ]

    def _interior(
        self, weights: Weights, points: Sequence[np.ndarray], tape: Tape = None
    ) -> dict[str, Tensor]:
        (p, r_l), (e, z, v, g) = self._prices(weights), self._at(weights, points, tape=tape)
        (payoff, drift_e), drift_z = bank.flows(p, e, z, r_l), bank.drift_z(p, z)
        generator = (
            drift_e.value * v.first[0] + drift_z.value * v.first[1] + p.sigma**2 / 2 * v.second[0]
        )
        psi, stays = bank.entrant_density(p, e.value, z.value), v.value > e.value + MASK_MARGIN
        return {
            "hjb": torch.minimum(
                p.r * v.value - payoff.value - generator, p.r * (v.value - e.value)
            ),
            "kfe": (z_inflow(p, drift_z, g) - (drift_e * g).first[0] + psi) * stays,
            "v": v.value,
            "g": g.value,
            "psi": psi,
            "stays": stays,
        }

    def _totals(
        self, weights: Weights, points: Sequence[np.ndarray], found: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """The scalars, and the entrants' value, as averages over uniform points."""
        p, r_l = self._prices(weights)
        masses = (found["g"].clamp(min=0) + 1e-12) * self.area / len(found["g"])
        totals = bank.moments(p, self.tensor(points[0]), self.tensor(points[1]), r_l, masses)
        entrant_value = found["v"] @ found["psi"] / found["psi"].sum()
        return bank.cleared(p, r_l, totals) | {"entrant_value": entrant_value}

    def _problem(self, weights: Weights, rng: np.random.Generator) -> Residuals:
        inside = self._draw(self.size.points, rng)
        pieces = zip(*(np.array_split(x, -(-x.size // PIECE)) for x in inside), strict=True)
        edges = self._draw(max(self.size.points // 128, 16), rng)
        return InPieces(
            [
                *(partial(self._equation_rows, k, points) for k, points in enumerate(pieces)),
                partial(self._other_rows, inside, edges),
            ]
        )

    def _equation_rows(
        self, piece: int, points: Sequence[np.ndarray], weights: Weights, tape: Tape
    ) -> Rows:
        found, share = self._interior(weights, points, tape), points[0].size / self.size.points
        blocks = {"hjb": found["hjb"], "kfe": found["kfe"] * self.entrants}
        return Rows(
            {
                f"{k} {piece}": mean_square_rows(x, LOSS_WEIGHTS[k] * share)
                for k, x in blocks.items()
            }
        )

    def _other_rows(
        self, inside: list[np.ndarray], edges: list[np.ndarray], weights: Weights, tape: Tape
    ) -> Rows:
        """The boundary conditions, entry and the moments."""
        p, (e, z) = self._prices(weights)[0], edges
        ends = [np.tile(e, 2), np.repeat([p.z_min, p.z_max], e.size)]
        _, z_end, v_end, g_end = self._at(weights, ends, 1, tape)
        floor = self._at(weights, [np.full_like(z, p.e_min), z], 0, tape)[2]
        blocks = {
            "v at e_min": floor.value - p.e_min,
            "v_z": v_end.first[1],
            "flux": z_flux(p, bank.drift_z(p, z_end), g_end) * self.entrants,
        }
        # Without moments, only the points where banks enter count.
        points = inside if self.unknowns else [x[inside[0] <= p.e_bar] for x in inside]
        points = points if points[0].size else [np.full_like(z, p.e_min), z]
        at_e, at_z, v, g = (x.value for x in self._at(weights, points, 0, tape))
        found = {"v": v, "g": g, "psi": bank.entrant_density(p, at_e, at_z)}
        totals, sums = self._totals(weights, points, found), {}
        if "c_e" not in self.unknowns.bounds:
            # The paper's entry condition has no m, which it eliminates.
            sums["entry"] = LOSS_WEIGHTS["entry"] ** 0.5 * (totals["entrant_value"] - p.c_e)
        if self.unknowns:
            sums["moments"] = self.unknowns.weighted_gaps(totals, MOMENT_WEIGHTS)
        return Rows({k: mean_square_rows(x, LOSS_WEIGHTS[k]) for k, x in blocks.items()}, sums)

    def stages(self) -> Sequence[Stage]:
        names = ["bank", "r_l", *(name for name in self.unknowns.bounds if name != "c_e")]
        rate = inverse_time_decay(1e-3, 2500) if self.unknowns else inverse_time_decay(5e-4, 6000)
        return [Stage("paper", names, self.size.steps, self._problem, learning_rate=rate)]

    def learned(self, weights: Weights) -> dict[str, float]:
        trained = {name: x for name, x in self.unknowns.floats(weights).items() if name != "c_e"}
        return {"r_l": float(self._prices(weights)[1])} | trained

    def _survey(
        self, weights: Weights, rng: np.random.Generator
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        points = self._draw(2**16, rng)
        found = in_chunks(lambda chunk: self._interior(weights, chunk), points)
        return found, self._totals(weights, points, found)

    def _settled(self, weights: Weights) -> tuple[Bank, dict[str, float]]:
        """The model, with c_e from the entry condition if it is unknown, and the scalars."""
        model, totals = self.estimated(weights), self._survey(weights, np.random.default_rng(0))[1]
        scalars = {name: float(x) for name, x in totals.items()}
        gap = bank.entry_gap(model, scalars.pop("entrant_value"), scalars["m"])
        if "c_e" in self.unknowns.bounds:
            model = model.replace(
                c_e=np.clip(np.nan_to_num(model.c_e + gap), *self.unknowns.bounds["c_e"])
            )
        return model, scalars

    def exempt(self, weights: Weights) -> set[str]:
        """Only the default recipe has the patches over which it is smoothed."""
        return {"kfe_weak"}

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        (p, scalars), (found, totals) = self._settled(weights), self._survey(weights, rng)
        staying = (found["psi"] * found["stays"]).sum() + 1e-300
        surplus = (totals["entrant_value"] - bank.mean_entrant_equity(p)).abs() + 1 / p.beta_M
        residuals = {
            "hjb": found["hjb"].abs().mean() / (p.r * p.e_max),
            "kfe": found["kfe"].abs().sum() / staying,
            "mass_balance": found["kfe"].sum().abs() / staying,
            "entry": bank.entry_gap(p, totals["entrant_value"], totals["m"]).abs() / surplus,
            "market_clearing": (scalars["m"] / totals["m"] - 1).abs(),
        }
        return {name: float(x) for name, x in residuals.items()}

    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        return bank.box(self.model)

    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        m = self._settled(weights)[1]["m"]

        def compute(chunk: Sequence[np.ndarray]) -> dict[str, Tensor]:
            e, _, v, g = self._at(weights, chunk, 3)
            found = with_derivatives("v", v, "ez") | with_derivatives(
                "g", g.positive_part() * m, "ez"
            )
            return found | {"exits": v.value <= e.value + MASK_MARGIN}

        return in_chunks(compute, points)

    def dataset(self, weights: Weights) -> xr.Dataset:
        e, z = (np.linspace(*ends, 400) for ends in bank.box(self.model).values())
        found = self.fields(weights, [x.ravel() for x in np.meshgrid(e, z, indexing="ij")])
        v, g, exits = (to_numpy(found[name]).reshape(e.size, -1) for name in ("v", "g", "exits"))
        model, scalars = self._settled(weights)
        return datasets.assemble(
            model, bank.answer(model, e, z, v=v, g=g, exits=exits, scalars=scalars)
        )


class _EarlierForm(BankPaperRecipe):
    """That of checkpoints in which g is the network's output, and the default has a layer more."""

    form = "box"
    entrants = 1.0

    def default_size(self) -> Size:
        size = super().default_size()
        return size if self.settings.quick else size._replace(depth=size.depth + 1)

    def _density(self, output: Jet) -> Jet:
        return output
