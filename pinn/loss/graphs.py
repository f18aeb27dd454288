"""Evaluating a problem's expressions on tensors, so that autograd follows them."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...problem.derivatives import Differenced
from ...problem.evaluation import function_of
from ...problem.expressions import Expr, Reading, in_order

Reader: TypeAlias = Callable[[Reading, Sequence[Tensor]], Tensor]
"""Gives an unknown function, or one of its derivatives, at other points."""

_ALIKE = (
    "add subtract multiply divide negative square sqrt reciprocal exp expm1 log log1p log2 log10 "
    "logaddexp sin cos tan arctan sinh cosh tanh arcsinh hypot erf erfc absolute sign floor ceil "
    "maximum minimum fmax fmin less less_equal greater greater_equal not_equal logical_and "
    "logical_or logical_xor logical_not isfinite isnan isinf where"
)
"""Torch has each of these under NumPy's name."""


def _chain(one: Tensor, other: Tensor) -> Tensor:
    return torch.where((one == 0) | (other == 0), torch.nan_to_num(one * other), one * other)


FUNCTIONS: dict[str, Callable[..., Tensor]] = {x: getattr(torch, x) for x in _ALIKE.split()} | {
    "power": operator.pow,
    "equal": torch.eq,
    "fabs": torch.abs,
    "ndtr": torch.special.ndtr,
    "expit": torch.sigmoid,
    "chain": _chain,
}


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


@dataclass(frozen=True)
class _Column:
    function: Callable[..., np.ndarray]
    place: int

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        return self.function(*arguments)[..., self.place]


class _ThroughNumPy(torch.autograd.Function):
    """A function that torch lacks, or that could not be traced. Its derivatives are differences."""

    @staticmethod
    def forward(context: Any, function: Callable[..., Any], *arguments: Tensor) -> Tensor:
        context.function = function
        context.save_for_backward(*arguments)
        with np.errstate(all="ignore"):
            return arguments[0].new_tensor(function(*(as_array(x)[()] for x in arguments)))

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        arguments, found = (
            context.saved_tensors,
            list[Tensor | None]([None] * len(context.needs_input_grad)),
        )
        for k in (k for k, is_needed in enumerate(context.needs_input_grad[1:]) if is_needed):
            own = _ThroughNumPy.apply(Differenced(context.function, k), *arguments)
            found[k + 1] = (slopes[0] * own).sum_to_size(arguments[k].shape)
        return tuple(found)


def in_torch(node: Expr) -> tuple[Callable[..., Tensor], tuple[Expr, ...]]:
    """What gives a node's value, and the nodes that it takes."""
    if node.op == "column":
        return partial(_ThroughNumPy.apply, _Column(node.args[0].data, node.data)), node.args[
            0
        ].args
    return FUNCTIONS.get(node.op) or partial(_ThroughNumPy.apply, function_of(node)), node.args


class TorchProgram:
    """The steps that evaluate some expressions together."""

    def __init__(self, outputs: Sequence[Expr]) -> None:
        self.outputs, nodes = outputs, in_order(outputs)
        wide = {x.args[0] for x in nodes if x.op == "column"}
        self.symbols = [x for x in nodes if x.op == "symbol"]
        self.numbers = [x for x in nodes if x.op == "number"]
        self.steps = [x for x in nodes if x.args and x not in wide]
        self._functions = {x: in_torch(x) for x in self.steps if x.op != "at"}
        self._constants: dict[tuple[Any, ...], dict[Expr, Tensor]] = {}

    def __call__(
        self, given: Mapping[str, Tensor], like: Tensor, read: Reader | None = None
    ) -> list[Tensor]:
        """With the precision and the device of `like`. A constant stays a single number."""
        if (key := (like.dtype, like.device)) not in self._constants:
            self._constants[key] = {
                x: like.new_tensor(float(x.data), dtype=torch.bool if x.is_boolean else None)
                for x in self.numbers
            }
        values = self._constants[key] | {x: given[x.data] for x in self.symbols}
        for node in self.steps:
            if node.op == "at":
                assert read
                values[node] = read(node.data, [values[x] for x in node.args])
            else:
                function, arguments = self._functions[node]
                values[node] = function(*(values[x] for x in arguments))
        return [values[x] for x in self.outputs]
