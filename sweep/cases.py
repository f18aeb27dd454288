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
    """Every combination of the values.

    Args:
        values: The values that each parameter takes.

    Returns:
        A list of cases, each a dict of parameters.

    Example:
        >>> sweep.grid({"coupon": [0.05, 0.06], "tax": [0.2]})
        [{'coupon': 0.05, 'tax': 0.2}, {'coupon': 0.06, 'tax': 0.2}]
    """
    require_count("the number of cases", math.prod(map(len, values.values())), 1, MAX_CASES)
    return [
        dict(zip(values, map(float, row), strict=True))
        for row in itertools.product(*values.values())
    ]


def sobol(ranges: Mapping[str, tuple[float, float]], count: int, seed: int = 0) -> Cases:
    """A scrambled Sobol sample of the box.

    Args:
        ranges: The range (low, high) of each parameter.
        count: The number of cases.
        seed: Of the scrambling.

    Returns:
        A list of cases, each a dict of parameters.

    Example:
        >>> len(sweep.sobol({"coupon": (0.04, 0.07), "tax": (0.1, 0.3)}, count=8))
        8
    """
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
    """One case for each row, under a header of parameter names.

    Args:
        path: A CSV or .xlsx file.
        model: The model whose parameters it names.

    Returns:
        A list of cases, each a dict of parameters.

    Example:
        >>> _ = Path("cases.csv").write_text("coupon,tax\\n0.05,0.2")
        >>> sweep.table("cases.csv", models.by_name("leland"))
        [{'coupon': 0.05, 'tax': 0.2}]
    """
    require_parameters(model, "A sweep")
    rows = read_rows(path, [*model.parameter_table, *aliases_of(model)], f"{model.name} parameter")
    return [without_aliases(row, model, str(path)) for row in rows]
