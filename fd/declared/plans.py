"""How many nodes a declared model gets, and when refinement may stop."""

from math import prod
from typing import NamedTuple

from ...models import Diffusion
from ..core.elimination import MAX_DIRECT_NODES
from ..core.solver import Shape


class Plan(NamedTuple):
    """Counts are cells along a state, which `stretch` multiplies."""

    pilots: tuple[int, ...]
    first: int
    least: int
    """Refinement does not stop before this."""
    most: int
    tolerance: float
    """By default, on every stated error."""
    clearing: float
    """On the prices, as a share of their ranges."""
    stretch: tuple[int, ...]
    adaptation: float = 1.5
    """The nodes that go where the pilots ask for them, over those that the functions ask for."""

    def shape(self, cells: int) -> Shape:
        return tuple(cells * factor + 1 for factor in self.stretch)

    def shapes(self, shape: Shape | None, tolerance: float | None, regimes: int) -> list[Shape]:
        """The ladder: up to a shape that is given, and on from it if there is a tolerance."""
        shapes = [shape or self.shape(self.first)]
        while shape and (max(shapes[0]) > 33 or len(shapes) < 3):
            shapes.insert(0, tuple(max((n + 1) // 2, 5) for n in shapes[0]))
        most: float = prod(self.shape(self.most))
        if len(self.stretch) > 1 and (shape or (tolerance and self.clearing)):
            most = MAX_DIRECT_NODES
        most = min(most, MAX_DIRECT_NODES / regimes**1.5)
        while (shape is None or tolerance) and (
            prod(finer := [2 * n - 1 for n in shapes[-1]]) <= most or len(shapes) < 4 and not shape
        ):
            shapes.append(tuple(finer))
        return shapes


def plan_for(model: Diffusion, is_priced: bool) -> Plan:
    still = list(map(model.is_still, model.continuous))
    if len(still) == 3:
        is_quick = model.is_plain and not is_priced and model.exit_value is None
        return Plan((10, 14), 6, 48, 96 if is_quick else 48, 5e-4, 1e-6, (1, 1, 1))
    if model.is_plain and not is_priced:
        if len(still) == 1:
            return Plan((64, 256, 512, 512, 512, 512), 512, 8192, 262_144, 1e-6, 0, (1,))
        return Plan((32, 64, 64, 64), 24, 192, 768, 5e-5, 0, (1, 1))
    if still == [True]:
        return Plan((64,), 128, 2048, 65_536, 8e-5, 1e-8, (1,))
    if len(still) == 1:
        return Plan((64, 256, 256, 256), 256, 4096, 65_536, 1e-5, 1e-9, (1,))
    if sum(still) == 1:
        # The error along a state with no volatility is of first order, so it needs more nodes.
        stretch = tuple(8 if x else 1 for x in still)
        if model.controls or model.regimes:
            return Plan((8, 12), 6, 96, 96, 1e-4, 1e-7, stretch)
        return Plan((24, 40, 64), 24, 192, 384, 1e-4, 1e-6, tuple(4 if x else 1 for x in still))
    is_slow = is_priced or model.controls or model.regimes
    # On uneven cells, correlated shocks need long jumps.
    adaptation = 0.3 if model.correlation else 1.5
    most = 192 if is_slow and (any(still) or model.correlation or is_priced) else 384
    return Plan((24, 32), 12, 192, most, 1e-4, 1e-7, (1, 1), adaptation)
