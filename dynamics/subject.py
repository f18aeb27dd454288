"""A solution with its model, and the quantities that can be asked of it."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..data import datasets
from ..fd.solved import Solved, solved_at
from ..models import InputError, Model, idle_state
from ..models.as_declarations import as_declared, declared_names
from ..models.contract import TIME, Answer, require_model
from ..models.errors import require_choice
from ..problem import lower, lowering

Quantity: TypeAlias = str | Callable[..., Any]
"""The name of a state, a field or a moment's function; or a function that takes some by name."""

IDLE_NODES = 9
"""For a model that has only regimes."""


def _with_an_idle_state(answer: Answer) -> Answer:
    axes = {**answer.axes, idle_state.IDLE: np.linspace(0, 1, IDLE_NODES)}
    fields = {name: x[..., None].repeat(IDLE_NODES, -1) for name, x in answer.fields.items()}
    return answer._replace(axes=axes, fields=fields)


class Subject:
    def __init__(self, solution: xr.Dataset, model: Model | None, purpose: str) -> None:
        if not isinstance(solution, xr.Dataset) or "states" not in solution.attrs:
            raise InputError(
                f"{purpose} needs a solution, as from fd.solve, pinn.solve or data.load; got a "
                f"{type(solution).__name__}."
            )
        if model is not None:
            require_model(model)
        lowering.forget()
        self.solution, self.purpose = solution, purpose
        self.model = model = datasets.model_behind(solution, model, purpose)
        if model.outline.is_scattered:
            raise InputError(
                f"{purpose} needs a solution on a grid, which holds at most three continuous "
                f"states; {model.name} has {len(model.outline.continuous)}."
            )
        self.problem = problem = lower(idle_state.added_to(as_declared(model)))
        if problem.risk:
            raise InputError(f"{purpose} takes no economy with aggregate risk.")
        if not problem.objective and all(x.is_zero for own in problem.process[:2] for x in own):
            raise InputError(f"{purpose} needs a process: give the System a drift or a volatility.")
        needed = [*problem.prices, *problem.choices, *(x.name for x in problem.process.actions)]
        if not problem.objective:
            needed += problem.fields
        elif problem.objective.exit_value or problem.process.has_jumps:
            needed += ["v"]
        needed += ["exits"] * bool(problem.objective and problem.objective.exit_value)
        datasets.require_variables(solution, needed, purpose)
        self.aliases, answer = declared_names(model), datasets.answer_of(solution)
        fields = {self.aliases.get(name, name): x for name, x in answer.fields.items()}
        self.answer = answer._replace(fields=fields)
        if idle_state.is_needed(model):
            self.answer = _with_an_idle_state(self.answer)
        self.solved = self.at(0.0)

    def at(self, t: float, answer: Answer | None = None) -> Solved:
        return solved_at(self.problem, answer or self.answer, t)

    @property
    def horizon(self) -> float:
        return self.problem.time.horizon if self.problem.time else np.inf

    def require_steady(self) -> None:
        if self.problem.time:
            raise InputError(f"{self.purpose} needs a steady state, and this is a Transition.")

    def masses(self, solved: Solved, remedy: str = "") -> np.ndarray:
        if "g" not in solved.answer.fields:
            reason = self.solution.attrs.get("missing_density", "")
            parts = f"{self.purpose} needs a density, which this solution lacks.", reason, remedy
            raise InputError(" ".join(filter(None, parts)))
        return solved.answer.masses()

    def times(self, times: Any) -> np.ndarray:
        try:
            found = np.atleast_1d(np.asarray(times, float))
        except (TypeError, ValueError):
            found = np.zeros(0)
        if found.ndim > 1 or not found.size or not np.isfinite(found).all() or found[0] < 0:
            raise InputError("times must be a list of finite numbers, from zero on.")
        if (np.diff(found) <= 0).any():
            raise InputError("times must increase.")
        if found[-1] > self.horizon:
            raise InputError(f"times go on to {found[-1]:g}, beyond the horizon {self.horizon:g}.")
        if TIME in (*self.problem.dimensions, *self.answer.fields):
            raise InputError(
                f"{self.purpose} needs the name '{TIME}' for time. Rename the model's."
            )
        return found

    def table(self, quantity: Quantity, solved: Solved) -> np.ndarray:
        """At the solution's nodes."""
        if callable(quantity):
            arguments = inspect.signature(quantity).parameters.values()
            names = [x.name for x in arguments if x.default is x.empty]
            known = {**self.model.to_dict(), **solved.answer.scalars, **solved.problem.values}
            own = self._names(solved)
            given = {
                x: known[x] if x in known and x not in own else self.table(x, solved) for x in names
            }
            with np.errstate(all="ignore"):
                values = np.asarray(quantity(**given), float)
            return np.nan_to_num(values, posinf=0, neginf=0) + np.zeros(
                [x.size for x in solved.axes]
            )
        name = self.aliases.get(quantity, quantity)
        require_choice("state, control, definition or moment", name, self._names(solved))
        if name in solved.answer.fields or name in solved.answer.axes:
            return np.nan_to_num(1.0 * solved.at_nodes[name], posinf=0, neginf=0)
        outputs = solved.problem.outputs
        return solved.table({**outputs.definitions, **outputs.moments}[name])

    def _names(self, solved: Solved) -> list[str]:
        outputs, answer = solved.problem.outputs, solved.answer
        names = dict.fromkeys(
            [*answer.axes, *answer.fields, *outputs.definitions, *outputs.moments]
        )
        return [x for x in names if x not in ("g", "g_c", idle_state.IDLE)]

    def stated(self, field: str) -> float:
        """A field's relative error. It is zero for one that states none, such as a state."""
        names = {new: old for old, new in self.aliases.items()}
        return datasets.field_uncertainty_of(self.solution).get(names.get(field, field), 0.0)

    def within_its_errors(self, quantity: Quantity | None) -> Iterator[Answer | None]:
        """The solution, with each thing in turn moved by its stated error, or None for infinity.

        The first has every other node, and shows what reading between the nodes costs.
        """
        problem, answer = self.problem, self.answer
        yield thinned(answer, problem.states)
        names = [*problem.choices, *([quantity] if isinstance(quantity, str) else [])]
        if callable(quantity):
            names += inspect.signature(quantity).parameters
        if not problem.objective:
            names += [*problem.fields, *problem.outputs.definitions]
        for name in sorted(answer.fields.keys() & {self.aliases.get(x, x) for x in names}):
            if error := self.stated(name) * (name != "exits"):
                moved = {**answer.fields, name: (1 + error) * answer.fields[name]}
                yield answer._replace(fields=moved) if error < np.inf else None
        for name, error in datasets.uncertainty_of(self.solution).items():
            if error and (name in problem.fields or "_threshold" in name):
                kind = "series" if problem.time else "scalars"
                numbers: Mapping[str, Any] = getattr(answer, kind)
                change: dict[str, Any] = {kind: {**numbers, name: numbers[name] + error}}
                yield answer._replace(**change) if error < np.inf else None

    def labelled(self, values: np.ndarray, more: Mapping[str, Any] = {}) -> xr.DataArray:
        """From axes in the order of the solvers, and then `more`, to the solution's own."""
        coords = {**{k: np.asarray(x) for k, x in self.solved.answer.axes.items()}, **more}
        found = xr.DataArray(values, coords, list(coords))
        found = found.isel({idle_state.IDLE: 0}, drop=True, missing_dims="ignore")
        return found.transpose(*more, *(x for x in self.model.outline.states if x != TIME))


def thinned(answer: Answer, states: Sequence[str]) -> Answer:
    """Without every other node along these states."""
    kept = [
        np.union1d(np.arange(0, x.size, 1 + (name in states)), x.size - 1)
        for name, x in answer.axes.items()
    ]
    axes = {name: x[k] for (name, x), k in zip(answer.axes.items(), kept, strict=True)}
    return answer._replace(
        axes=axes, fields={k: x[np.ix_(*kept)] for k, x in answer.fields.items()}
    )


def name_of(quantity: Quantity) -> str:
    return quantity if isinstance(quantity, str) else "value"
