"""`sample` and `residuals`."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ...models import Fluctuations, InputError, Model, System, catalog, idle_state
from ...models.as_declarations import as_declared
from ...models.contract import require_model
from ...models.errors import require_choice, require_count, require_seed
from ...problem import lower
from .agents import AgentRows
from .density import DensityRows
from .jets import Network
from .points import drawn
from .system import SystemRows

MOST_POINTS = 10**8
UNIT = 1e3
"""Rows are in thousandths. The L-BFGS of torch learns nothing from changes under 1e-10."""
NUDGE = 1e-6
"""A parameter moves by this share, to show whether the box moves with it."""


@lru_cache(16)
def _declared(model: Model | str, given: frozenset[str]) -> tuple[Model, list[str]]:
    """With those of the `given` names that are parameters. A training asks at every step."""
    named = catalog.by_name(model) if isinstance(model, str) else model
    require_model(named)
    if isinstance(named, Fluctuations):
        raise InputError(
            "Under aggregate risk v depends on the whole distribution, which no network of the "
            "states can hold. Use pinn.solve."
        )
    named.require_solvable()
    idle_state.refuse_if_needed(named, "A loss")
    declared = as_declared(named)
    problem = lower(declared)
    free = [
        x for x in given if x not in problem.prices and x not in getattr(declared, "scalars", ())
    ]
    for name in free:
        require_choice("price, unknown number or parameter", name, declared.parameter_table)
        moved = declared.replace(**{name: (declared.to_dict()[name] or NUDGE) * (1 - NUDGE)})
        if not isinstance(declared, System) and moved.outline.box != declared.outline.box:
            raise InputError(f"{name} moves the range of a state. Set it with model.replace.")
    return declared, free


def _rows(model: Model | str, given: Collection[str]) -> AgentRows | SystemRows:
    problem = lower(*_declared(model, frozenset(given)))
    make = AgentRows if problem.objective else SystemRows
    return problem.remembered("rows for torch", lambda: make(problem))


def sample(model: Model | str, count: int, seed: int = 0) -> Tensor:
    """Evenly spread points inside a model's box and on its ends, for `residuals`.

    The states are in their declared order, after the time of a `Transition`. An end that is an
    unknown number lies at its guess. Along an infinite range the points cover the focus, and half
    its width beyond.

    Args:
        model: The model, or its name.
        count: The number of points.
        seed: Of their scrambling.

    Returns:
        A float64 tensor of shape (count, states).

    Example:
        >>> pinn.sample(models.by_name("leland"), 100).shape
        torch.Size([100, 1])
    """
    require_count("count", count, 1, MOST_POINTS)
    require_seed(seed)
    return torch.from_numpy(drawn(_rows(model, ()).problem, count, seed).copy())


def _points_for(network: Network, points: Any, states: Collection[str]) -> Tensor:
    """In the precision and on the device of a module's own weights."""
    points = torch.as_tensor(points)
    if points.ndim != 2 or points.shape[1] != len(states) or not points.is_floating_point():
        raise InputError(
            f"The points need floats of shape (points, {len(states)}), for {', '.join(states)}. "
            f"These have shape {tuple(points.shape)}. pinn.sample draws some."
        )
    weights = network.parameters() if isinstance(network, torch.nn.Module) else ()
    return points.detach().to(next(iter(weights), points.detach()))


def _scalars_for(
    rows: AgentRows | SystemRows, scalars: Mapping[str, Any], like: Tensor
) -> dict[str, Any]:
    problem, found = (
        rows.problem,
        {name: like.new_tensor(x) for name, x in rows.problem.values.items()},
    )
    if missing := [x for x in rows.numbers if x not in scalars]:
        form = "lambda t: ..." if problem.time else "..."
        names = ", ".join(f"'{name}': {form}" for name in missing)
        raise InputError(f"Give the prices or the unknown numbers: scalars={{{names}}}.")
    for name, x in scalars.items():
        is_path = problem.time and name in rows.numbers
        if is_path and callable(x):
            found[name] = x
        elif is_path or callable(x) or torch.as_tensor(x).numel() != 1:
            raise InputError(
                f"scalars['{name}'] must be {'a function of t' if is_path else 'one number'}."
            )
        else:
            found[name] = (x.to(like) if isinstance(x, Tensor) else like.new_tensor(x)).reshape(())
    return found


@torch.enable_grad()
def residuals(
    model: Model | str, network: Network, points: Tensor, scalars: Mapping[str, Any] | None = None
) -> dict[str, Tensor]:
    """The model's equations at some points, as 1-D tensors by name, to square and add.

    The `network` maps (points, states) to (points, fields). Its columns are v and perhaps g, or a
    `System`'s unknown functions. `scalars` has the prices or the unknown numbers, and any parameter
    in which a gradient is wanted. Over time, a price is a function of a tensor of dates.

    Each row is over a size that follows from the model alone, and over the root of its length. It
    is in thousandths, so a loss of one stands for relative residuals of 1e-3. The exact solution
    gives zero.

    Args:
        model: The model, or its name.
        network: A torch module or function.
        points: A tensor of shape (points, states), as from `sample`.
        scalars: Numbers or tensors by name.

    Returns:
        A 1-D tensor for each equation and each condition.

    Example:
        >>> leland, network = models.by_name("leland"), torch.nn.Linear(1, 1)
        >>> list(pinn.residuals(leland, network, pinn.sample(leland, 100)))
        ['hjb', 'v at x_min', 'v at x_max']
    """
    if not callable(network):
        raise InputError(
            f"The network is a torch module or function, not a {type(network).__name__}."
        )
    rows = _rows(model, scalars or ())
    points = _points_for(network, points, rows.problem.outline.states)
    numbers = _scalars_for(rows, scalars or {}, points)
    if isinstance(rows, SystemRows):
        found = rows(network, points, numbers)
    else:
        jet, given = rows.read(network, points, numbers)
        if (count := jet.outputs.shape[1]) > 2:
            raise InputError(f"The network returns {count} columns. They are v, and perhaps g.")
        found = rows(jet, given)
        if count == 2:
            found |= rows.problem.remembered("density rows", lambda: DensityRows(rows))(
                jet, given, numbers
            )
    return {name: x * UNIT / max(len(x), 1) ** 0.5 for name, x in found.items()}
