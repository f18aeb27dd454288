"""One of the model's functions as a torch module."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ...problem.form import Formula
from ..loss.graphs import FUNCTIONS, TorchProgram, in_torch


def is_traced(formula: Formula) -> bool:
    """Whether torch has all its operations. Others go through NumPy, and cannot be exported."""
    return all(x.op in FUNCTIONS for x in TorchProgram([formula.expr]).steps)


class TorchFormula(nn.Module):
    """It keeps the steps of the function's graph, so `torch.export` sees only torch's operations.

    `numbers` has the values of the prices and the paths that it reads, with one mapping for each
    date.
    """

    constants: Tensor
    numbers: Tensor

    def __init__(self, formula: Formula, numbers: Sequence[Mapping[str, float]]) -> None:
        super().__init__()
        program = TorchProgram([formula.expr])
        places = {x: k for k, x in enumerate([*program.numbers, *program.symbols, *program.steps])}
        self.steps = [(f, [places[x] for x in own]) for f, own in map(in_torch, program.steps)]
        self.result, self.symbols = places[formula.expr], [x.data for x in program.symbols]
        self.is_boolean = [x.is_boolean for x in program.numbers]
        self.known = [name for name in self.symbols if name in numbers[0]]
        constants = np.array([float(x.data) for x in program.numbers])
        by_date = np.array([[float(each[name]) for each in numbers] for name in self.known])
        self.register_buffer("constants", torch.tensor(constants))
        self.register_buffer("numbers", torch.tensor(by_date))

    def forward(self, given: dict[str, Tensor], date: Tensor) -> Tensor:
        given = {name: self.numbers[k][date] for k, name in enumerate(self.known)} | given
        values = [
            self.constants[k] != 0 if is_boolean else self.constants[k]
            for k, is_boolean in enumerate(self.is_boolean)
        ]
        values += [given[name] for name in self.symbols]
        for function, arguments in self.steps:
            values.append(function(*[values[k] for k in arguments]))
        return values[self.result] + torch.zeros_like(date, dtype=self.constants.dtype)
