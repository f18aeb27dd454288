"""The values of a control at which an expression may jump or have a kink, read from its graph."""

from collections.abc import Collection

from .expressions import COMPARISONS, ONE, ZERO, Expr, degree_of, in_order, substituted, symbols_of
from .simplification import simplified

MOST_BREAKS = 8
"""Of each control, that are tried exactly."""
_OF_A_DIFFERENCE = (*(x.__name__ for x in COMPARISONS), "maximum", "minimum")
_OF_AN_ARGUMENT = ("absolute", "fabs", "sign")


def _turning(node: Expr) -> Expr | None:
    """What changes its sign where a node turns from one branch to another."""
    if node.op in _OF_A_DIFFERENCE:
        return node.args[0] - node.args[1]
    return node.args[0] if node.op in _OF_AN_ARGUMENT else None


def breaks_of(expr: Expr, name: str, controls: Collection[str]) -> list[Expr]:
    """Those of the branches that are linear in this control, and read no other.

    An untraced function shows none, so zero is tried: a fixed cost sets in there.
    """
    found = []
    for node in in_order([expr]):
        if node.op == "opaque" and name in symbols_of(node):
            found.append(ZERO)
        gap = _turning(node)
        if (
            gap is not None
            and symbols_of(gap) & {*controls} == {name}
            and degree_of(gap, name) == 1
        ):
            at_zero, at_one = (substituted(gap, {name: x}) for x in (ZERO, ONE))
            found.append(at_zero / (at_zero - at_one))
    return list(dict.fromkeys(simplified(found)))[:MOST_BREAKS]


def has_jumps(expr: Expr, controls: Collection[str]) -> bool:
    """Whether a comparison reads a control, as in a fixed cost."""
    tests = (x for x in in_order([expr]) if x.is_boolean)
    return not symbols_of(*tests).isdisjoint(controls)
