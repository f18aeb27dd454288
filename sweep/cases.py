"""The parameter sets of a sweep: a grid, a Sobol sample, or the rows of a table."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence

from ..data.files import PathLike
from ..data.named_values import aliases_of, read_rows, without_aliases
from ..models import InputError, Model
from ..models.contract import require_parameters
from ..models.errors import require_count, require_seed

MAX_CASES = 100_000

Cases = list[dict[str, float]]


def grid(values: Mapping[str, Sequence[float]]) -> Cases:
    """Every combination of the values."""
    require_count("the number of cases", math.prod(map(len, values.values())), 1, MAX_CASES)
    return [
        dict(zip(values, map(float, row), strict=True))
        for row in itertools.product(*values.values())
    ]


def sobol(ranges: Mapping[str, tuple[float, float]], count: int, seed: int = 0) -> Cases:
    """A scrambled Sobol sample of the box."""
    from scipy.stats import qmc

    require_count("the number of cases", count, 1, MAX_CASES)
    require_seed(seed)
    for name, (low, high) in ranges.items():
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"The range of {name} must be finite and rise; it is {low:g} to {high:g}."
            )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        shares = qmc.Sobol(len(ranges), rng=seed).random(count)
    return [
        dict(zip(ranges, row, strict=True))
        for row in qmc.scale(shares, *zip(*ranges.values(), strict=True)).tolist()
    ]


def table(path: PathLike, model: Model) -> Cases:
    """One case for each row, under a header of parameter names."""
    require_parameters(model, "A sweep")
    rows = read_rows(path, [*model.parameter_table, *aliases_of(model)], f"{model.name} parameter")
    return [without_aliases(row, model, str(path)) for row in rows]
