"""The audit of a system of equations, with formulas as candidates."""

import numpy as np
import pytest
import torch

from macropinn import audit, models, pinn, suite
from macropinn.models import InputError, System
from macropinn.problem import lower


def planted(known, size):
    """The exact functions, each with a relative error of this size."""
    return lambda x: np.stack(
        [(1 + size) * known.fields[name](*x.numpy().T) for name in known.model.unknowns],
        axis=1,
    )


@pytest.mark.parametrize(
    ("family", "size"), [("coupled", 1e-6), ("far_end", 0.1), ("contract", 1e-4)]
)
def test_a_planted_error_in_the_functions_is_found(family, size):
    known = suite.draw(family, 1).known
    scalars = {name: known.scalars[name] for name in known.model.scalars}
    found = pinn.audit(planted(known, size), known.model, scalars=scalars)
    assert found.error == pytest.approx(size, rel=0.05) and found.quantity in known.model.unknowns
    assert found.interval[0] <= size <= found.interval[1] < 1.5 * size


def test_a_misplaced_free_boundary_is_named():
    known = suite.draw("contract", 1).known
    scalars = {name: known.scalars[name] for name in known.model.scalars}
    scalars["w_bar"] = torch.tensor(0.99 * scalars["w_bar"], requires_grad=True)
    found = pinn.audit(planted(known, 0), known.model, scalars=scalars)
    assert found.error == pytest.approx(0.01, rel=0.01)
    assert found.to_dict()["quantity"] == "w_bar"


def level(value):
    return audit.SystemCandidate(lambda axes: np.full((1, axes[0].size), value), {})


def corrected(residual, guess, value):
    model = System(states={"x": (0, 1)}, unknowns={"u": guess}, equations={"u": residual})
    return audit.system_correction(lower(model), level(value), [np.linspace(0, 1, 9)], 0)[:3]


def test_a_root_that_stepping_back_leaves_is_measured_from_the_other():
    """u = 1 and u = 2 both solve it, and stepping back in time moves away from the first."""
    _, found, caveats = corrected(lambda u, u_xx: u_xx - (u - 1) * (u - 2), 1.8, 1.0)
    assert found.error == pytest.approx(0.5) and "stepping back" in caveats[0]


def test_an_only_root_stands_though_it_is_unstable():
    _, found, caveats = corrected(lambda u, u_xx: u_xx + u - 1, 1.8, 1.001)
    assert found.error == pytest.approx(1e-3) and not caveats


@pytest.mark.parametrize(
    ("candidate", "scalars", "cause"),
    [
        (lambda x: x, {}, "scalars={'w_bar': ...}"),
        (lambda x: x, {"w_bar": [1, 2]}, "must be one number"),
        (lambda x: x, {"w_bar": np.nan}, "must be finite"),
        (lambda x: x, {"w_bar": -1}, "range"),
        (lambda x: x.repeat(1, 3), {"w_bar": 0.2}, "returned shape"),
    ],
)
def test_bad_input_gets_its_cause(candidate, scalars, cause):
    with pytest.raises(InputError, match=cause):
        pinn.audit(candidate, models.by_name("contract"), scalars=scalars)
