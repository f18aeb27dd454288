import numpy as np
import pytest

from macropinn import compare, data, fd, models, pinn, suite
from macropinn.suite.answers.options import european
from macropinn.suite.grading import errors_of

slow = pytest.mark.slow


def test_a_european_option_is_learned_and_resumes(tmp_path):
    # This share is so volatile that it sinks to zero, and has no density to start from.
    known, small = (
        european(np.random.default_rng(2), "put"),
        {"steps": 40, "points": 400, "width": 10},
    )
    run = pinn.Run(known.model, pinn.Settings(**small))
    assert run.train(1e-9, tmp_path / "c.npz") == "time_limit"
    run = pinn.load(tmp_path / "c.npz", known.model)
    run.train()
    true, stated, *_ = errors_of(run.dataset(), known)["v"]
    assert true < 1e-3 and true / 3 < stated < 3e-3
    at = {"t": 0.1, "s": np.mean(known.model.outline.box["s"])}
    assert run.evaluate(**at)["v"] == pytest.approx(known.v(**at), rel=0.02)
    with pytest.raises(models.InputError, match="takes a Diffusion or a System"):
        pinn.audit(run)


def test_the_kink_at_a_strike_is_found_at_any_strike():
    for seed in range(3000, 3005):
        run = pinn.Run(model := suite.draw("american", seed).model, pinn.Settings())
        [found] = run.recipe.economy(run.recipe._ready(run.weights)).value.terminal.breaks
        assert found.feature.at == pytest.approx(model.K, rel=1e-9)


@slow
@pytest.mark.parametrize("family", ["turnover", "market"])
def test_the_networks_meet_the_formulas(family):
    known = suite.draw(family, 7).known
    for name, (true, stated, *_) in errors_of(pinn.solve(known.model), known).items():
        assert true < (1e-3 if name == "v" else 0.02) and true < 2 * stated


@slow
@pytest.mark.filterwarnings("ignore:.*weak")
@pytest.mark.parametrize(
    ("name", "quantity", "limit"),
    [("american_put", "v", 1e-3), ("aiyagari_shock", "wealth_response", 0.02)],
)
def test_both_methods_agree_on_the_gallery(name, quantity, limit):
    network = pinn.solve(model := models.by_name(name))
    assert compare.errors(network, fd.solve(model))[quantity] < limit
    assert not any("horizon" in x for x in data.summary(network)["warnings"])
