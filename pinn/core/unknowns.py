"""Model parameters that are trained with the networks, against target moments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models.parameters import Values
from .network import Tape, Weights
from .residuals import Residuals, Rows, beyond

Moments = Callable[[Weights, Tape], Mapping[str, Tensor]]


@dataclass(frozen=True)
class Unknowns:
    """Parameters that are trained with the networks. `estimate.fit` makes these itself.

    Empty, as by default, it leaves the model as it is.

    Args:
        bounds: The range (low, high) of each free parameter.
        targets: The value of each target moment.
        whitening: The matrix that turns the gaps to the targets into residuals.
        factors: For the paper's recipe, the multiple in which each parameter is trained.

    Example:
        >>> unknowns = pinn.Unknowns({"coupon": (0.03, 0.08)}, {"exit_threshold": 0.45}, [[1.0]])
        >>> solution = pinn.solve(models.by_name("leland"), unknowns=unknowns)
        >>> round(float(solution["exit_threshold"]), 4)
        0.45
    """

    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    targets: dict[str, float] = field(default_factory=dict)
    whitening: list[list[float]] = field(default_factory=list)
    """Turns the moments' gaps into residuals, of about the size of the relative gaps."""
    factors: dict[str, float] = field(default_factory=dict)
    """Parameters that are trained as a multiple of themselves, not through their bounds."""

    def __bool__(self) -> bool:
        return bool(self.bounds)

    def initial(self, model: Any) -> dict[str, float]:
        """The model's own values, on the unbounded scale on which they are trained."""
        shares = {
            name: (getattr(model, name) - low) / (high - low)
            for name, (low, high) in self.bounds.items()
        }
        clipped = {name: np.clip(share, 1e-9, 1 - 1e-9) for name, share in shares.items()}
        logits = {name: float(np.log(share / (1 - share))) for name, share in clipped.items()}
        return logits | {
            name: factor * getattr(model, name) for name, factor in self.factors.items()
        }

    def on_linear_scale(self, factors: Mapping[str, float]) -> "Unknowns":
        """As the paper trains them: each parameter times a factor that brings it near one."""
        return replace(self, factors={name: factors.get(name, 1.0) for name in self.bounds})

    def tensors(self, weights: Weights) -> dict[str, Tensor]:
        return {
            name: (weights[name] / self.factors[name]).clamp(low, high)
            if name in self.factors
            else low + (high - low) * weights[name].clamp(-25, 25).sigmoid()
            for name, (low, high) in self.bounds.items()
        }

    def floats(self, weights: Weights) -> dict[str, float]:
        return {name: float(value.detach()) for name, value in self.tensors(weights).items()}

    def values(self, model: Any, weights: Weights) -> Values:
        """The parameters, differentiable in the weights."""
        return model.substitute(**self.tensors(weights)) if self else model

    def weighted_gaps(
        self, moments: Mapping[str, Tensor], loss_weights: Mapping[str, float]
    ) -> Tensor:
        """The paper's moment rows: fixed loss weights, whatever the targets' errors are."""
        return torch.stack(
            [
                loss_weights.get(name, 1 / x**2) ** 0.5 * (moments[name] - x)
                for name, x in self.targets.items()
            ]
        )

    def problem(
        self, moments: Moments, weights: Weights, weight: float, pull: float, reach: float
    ) -> Residuals:
        """The moments' rows: they ask for at most `reach` of the gaps, with at most `pull`.

        So a gap that no parameters can close does not make the networks give up the equations.
        """

        def gaps(trial: Weights, tape: Tape) -> Tensor:
            found = moments(trial, tape)
            plain = torch.stack([found[name] - target for name, target in self.targets.items()])
            return plain.new_tensor(self.whitening) @ plain

        present = gaps(weights, None)
        postponed = beyond(present, reach)
        factor = (pull / (present - postponed).norm()).clamp(max=weight)
        return lambda trial, tape: Rows({}, {"moments": factor * (gaps(trial, tape) - postponed)})
