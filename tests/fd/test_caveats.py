"""A weak answer says so, and a sound one is silent."""

import itertools
import time
import warnings
from dataclasses import replace

import numpy as np
import pytest

from macropinn import compare, data, fd, pinn
from macropinn.compare import resolution
from macropinn.models import Bank, Diffusion, MacropinnWarning, Slope
from macropinn.pinn.legacy.box import limits

MEANT = {"x": (Slope(0), Slope(0))}


def reverting(low, high, **changes):
    """Its stationary density has a mean of one and a standard deviation of 0.2."""
    motion = {"drift": {"x": lambda x: 0.5 * (1 - x)}, "volatility": {"x": 0.2}}
    model = Diffusion(states={"x": (low, high)}, discount=0.05, payoff=lambda x: x * x, **motion)
    return replace(model, **changes)


def caveats(solve, model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stored = data.summary(solve(model, **options))["warnings"]
    assert [str(each.message) for each in caught if each.category is MacropinnWarning] == stored
    return " ".join(stored)


def test_a_wide_box_and_a_meant_wall_are_silent():
    assert not caveats(fd.solve, reverting(-1, 3))
    assert not caveats(fd.solve, reverting(0.8, 1.3, boundaries=MEANT))


def test_a_wall_that_decides_the_answer_is_named():
    said = caveats(fd.solve, reverting(-1, 1.5))
    assert "moving the wall x = 1.5" in said and "x = -1" not in said


@pytest.mark.parametrize("solve", [fd.solve, pinn.solve])
def test_mass_pressed_against_a_wall_is_named(solve):
    assert "piles up at the wall x = 0.5" in caveats(solve, reverting(-1, 0.5))


def test_a_large_stated_error_is_named_unless_it_was_asked_for():
    assert "weak" in (said := caveats(fd.solve, reverting(-1, 3), grid=40)) and "g_c 0.0" in said
    assert not caveats(fd.solve, reverting(-1, 3), grid=40, tolerance=0.5)
    assert "weak" in caveats(fd.solve, Bank(), grid="200x50")


def test_a_jump_across_both_states_is_weak():
    model = Diffusion(
        states={"x": (0, 1), "y": (0, 1)},
        volatility={"x": 0.02, "y": 0.02},
        discount=0.5,
        payoff=lambda x, y: 1.0 * (x + 0.7 * y > 0.9),
        boundaries=MEANT | {"y": MEANT["x"]},
    )
    assert "weak" in caveats(fd.solve, model, grid="65x65")


def test_one_network_over_the_box_names_what_it_is_not_built_for():
    """Only a checkpoint of an earlier release has such a network."""
    model = Diffusion(
        states={"x": (0.01, 100), "y": (0, 1)},
        drift={"x": lambda x: 1 - x},
        volatility={"x": lambda x: 0.2 * (x > 5), "y": 0.1},
        payoff=lambda x: (x > 2) - 1 / x,
        discount=0.05,
    )
    said = limits.caveat(model, has_density=False)
    assert "a jump in payoff at x = 2" in said and "several decades in x" in said


@pytest.mark.parametrize("model", [Bank(), reverting(-1, 3)], ids=["bank", "declared"])
def test_a_reference_is_refined_until_it_resolves_a_candidate(model, monkeypatch):
    reference = fd.solve(model)
    field = "v" if isinstance(model, Bank) else "g"
    candidate = reference[[field]].copy(deep=True)
    candidate[field] *= 1 + 0.8 * reference[field].relative_uncertainty
    assert field in resolution.unresolved(candidate, reference)
    assert f"cannot resolve {field}" in resolution.remark(candidate, reference)
    # However slow the machine is.
    monkeypatch.setattr(time, "perf_counter", itertools.count(0, 1000).__next__)
    finer = resolution.refined(reference, model, candidate)
    assert field not in compare.errors(candidate, finer).below_uncertainty()
    assert np.prod(finer[field].shape) > np.prod(reference[field].shape)
    monkeypatch.setattr(resolution, "MOST_NODES", 0)
    assert resolution.refined(reference, model, candidate).sizes == reference.sizes
