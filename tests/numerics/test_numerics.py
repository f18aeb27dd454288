"""Grading, extrapolation, roots and paths, each against a closed form."""

import numpy as np
import pytest
from scipy.stats import norm

from macropinn.numerics import paths, refinement, roots
from macropinn.numerics.grading import Grading, with_limited_growth


def test_a_grading_equidistributes_and_halves_around_its_pins():
    x = np.geomspace(1, 100, 500)
    grading, pins = Grading(x, np.log(x)), [3.0, 3.001]
    assert grading.nodes(10) == pytest.approx(np.geomspace(1, 100, 11), rel=1e-6)
    counts = grading.share_out(20, pins)
    coarse, fine = grading.nodes(counts, pins), grading.nodes(2 * counts, pins)
    assert coarse.size == 21 and {*pins} <= {*coarse} and (np.diff(fine) > 0).all()
    assert fine[::2] == pytest.approx(coarse, rel=1e-14)


def test_steps_grow_no_faster_than_allowed():
    x, wanted = np.linspace(0, 1, 11), np.where(np.arange(11) == 3, 0.01, 1.0)
    assert with_limited_growth(x, wanted, 0.5) == pytest.approx(0.01 + 0.5 * abs(x - 0.3))


def test_richardsons_table_takes_out_each_order_and_can_start_anew():
    def combine(coarse, fine, order):
        return fine + refinement.weight_for(order) * (fine - coarse)

    values = [7 + h + h**2 for h in (1, 0.5, 0.25, 0.125)]
    orders = [[1, 2]] * 3 + [[]]
    found = list(refinement.extrapolated(zip(values, orders, strict=True), combine))
    assert found == pytest.approx([9, 6.5, 7, values[-1]])


@pytest.mark.parametrize("order", [0.2, 0.5, 1, 2, 4])
def test_the_trend_covers_an_error_of_any_order(order):
    fine, middle, coarse = (h**order for h in (1, 2, 4))
    stated = refinement.error_from_trend(middle - fine, coarse - middle, coarse - fine, False)
    assert fine <= stated <= 11 * fine


@pytest.mark.parametrize("seed", range(10))
def test_a_root_is_found_whatever_the_units_and_around_a_hole(seed):
    rng = np.random.default_rng(seed)
    root, mixing = rng.uniform(0.1, 0.6, 3), np.eye(3) + rng.uniform(-0.4, 0.4, (3, 3))
    units = 10.0 ** rng.integers(-6, 6, 3)

    def gaps(position):
        return units * (mixing @ np.log(position / root)) if position[0] < 0.7 else np.nan * root

    found = roots.CubeSearch(gaps).descend(np.full(3, 0.5), 1e-10, 1e-6)
    assert found.position == pytest.approx(root, abs=1e-9) and found.distance <= 1e-10


def test_a_change_of_sign_at_a_pole_is_no_root():
    pole, line = (roots.CubeSearch(lambda x, n=n: (x - 0.3141) ** n) for n in (-1, 1))
    assert pole.within((0.1, 0.9), 1e-9, 1e-6).distance == np.inf
    assert line.within((0.1, 0.9), 1e-9, 1e-6).position == pytest.approx(0.3141)


def test_one_long_step_meets_a_wall_as_brownian_motion_does():
    x, rng = np.full((200_000, 1), 0.5), np.random.default_rng(0)
    moved, pushes = paths.step(x, 0 * x, 1 + 0 * x, {}, (np.zeros(1), np.full(1, np.inf)), rng)
    assert (pushes[..., 0] > 0).mean() == pytest.approx(2 * norm.cdf(-0.5), abs=4e-3)
    assert moved.min() >= 0 and (moved**2).mean() == pytest.approx(1.25, abs=0.015)


def test_shocks_get_their_correlation():
    shocks = np.random.default_rng(0).standard_normal((100_000, 3))
    mixed = paths.correlated(shocks, {(0, 2): np.full(len(shocks), -0.6)})
    assert np.corrcoef(mixed.T)[0] == pytest.approx([1, 0, -0.6], abs=0.01)
