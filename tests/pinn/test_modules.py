"""A run's networks as a plain torch module."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch

from macropinn import compare, models, pinn, suite

STORED = {
    "format_3/contract": None,
    "format_3/contract_unfinished": None,
    "format_3/general_with_exit": "general_with_exit",
    "format_3/line_with_prices": "line_with_prices",
    "format_3/transition_with_prices": "transition_with_prices",
    "format_3/patches_box_with_exit": "box_with_exit",
    "format_3/patches_general_in_two_states": "general_in_two_states",
    "format_3/patches_system_with_a_density": "system_with_a_density",
    "format_3/patches_transition_in_two_states": "transition_in_two_states",
    "format_2/many": "many",
    "format_2/leland": None,
    "format_1/checkpoint_bank_default": None,
    "format_1/checkpoint_bs_default": None,
}


def drawn(run, count=200):
    outline, box = run.recipe.model.outline, run.recipe.box(run.weights)
    rng, found = np.random.default_rng(0), {}
    for state in outline.states:
        is_own = state in (*outline.moving, *outline.free_ends)
        if state in outline.regimes:
            found[state] = rng.choice(outline.regimes[state], count)
        else:
            found[state] = rng.uniform(*(box if is_own else outline.box)[state], count)
    return found


def check(run, exports=True):
    """The fields and two derivatives agree with `evaluate`, also after an export."""
    module, points = run.module(), drawn(run)
    expected = run.evaluate(**points)
    x = torch.tensor(np.transpose(list(points.values())), requires_grad=True)
    found = dict(zip(module.fields, module(x).unbind(1), strict=True))
    name, state = module.fields[0], run.recipe.model.outline.continuous[-1]
    for _ in range(2):
        (slopes,) = torch.autograd.grad(found[name].sum(), x, create_graph=True)
        name += state if name not in module.fields else f"_{state}"
        found[name] = slopes[:, module.states.index(state)]
    for name, own in found.items():
        tolerance = 1e-8 if name in module.fields else 1e-4
        gaps = np.abs(own.detach().numpy() - expected[name])
        # Where agents exit, `evaluate` has the network's derivatives, and not the exit value's.
        gaps *= name in module.fields or ~expected.get("exits", np.False_)
        assert gaps.max() <= tolerance * np.abs(expected[name]).max(), name
    if exports:
        any_count = ({0: torch.export.Dim("points", max=10**9)},)
        program = torch.export.export(module, (x.detach(),), dynamic_shapes=any_count, strict=False)
        assert torch.allclose(program.module()(x.detach()[:7]), module(x[:7]), 1e-12, 1e-14)
    return module


@pytest.mark.parametrize("name", STORED)
def test_every_form_of_network_agrees_with_evaluate_and_exports(name, root):
    model = runpy.run_path(str(root / "tests/fixtures/declared.py")).get(STORED[name])
    check(pinn.load(root / f"tests/fixtures/{name}.npz", model))


@pytest.mark.parametrize("name", ["leland", "menu_cost", "hopenhayn", "huggett", "american_put"])
def test_thresholds_constraints_and_deadlines_are_kept(name):
    run = pinn.Run(models.by_name(name), pinn.Settings(quick=True, seed=2))
    run.train()
    check(run, exports=False)


@pytest.mark.parametrize("family", ["saver", "basket_put", "seasons"])
def test_many_states_with_controls_exit_or_regimes(family):
    run = pinn.Run(suite.draw(family, 1).model, pinn.Settings(steps=6, points=200))
    run.train()
    points = drawn(run)
    expected = run.evaluate(**points)
    found = run.module()(torch.tensor(np.transpose(list(points.values()))))[:, 0].detach().numpy()
    stays = ~expected["exits"]
    assert stays.any() and found[stays] == pytest.approx(expected["v"][stays], 1e-9, 1e-12)


def test_deeper_networks_too():
    run = pinn.Run(models.by_name("contract"), pinn.Settings(quick=True, depth=2, width=10))
    run.train()
    check(run, exports=False)


def test_the_module_solves_our_rows_and_can_be_graded_and_audited():
    run = pinn.Run(model := models.by_name("contract"))
    run.train()
    module = run.module()
    rows = pinn.residuals(model, module, pinn.sample(model, 100), module.scalars)
    assert sum(x.square().sum() for x in rows.values()) < 1e-6
    assert pinn.audit(module, model, scalars=module.scalars).error < 1e-5
    run = pinn.Run(model := models.by_name("leland"))
    run.train()
    assert compare.errors(run.module(), model=model)["v"] < 1e-6
    assert pinn.audit(run.module(), model).error < 1e-6


def test_an_exported_module_runs_without_macropinn(root, tmp_path):
    module, x = pinn.load(root / "tests/fixtures/format_3/contract.npz").module(), torch.ones(3, 1)
    torch.export.save(torch.export.export(module, (x,)), tmp_path / "b.pt2")
    code = (
        "import sys, torch; sys.modules['macropinn'] = None; "
        "print(torch.export.load('b.pt2').module()(torch.ones(3, 1))[0, 0].item())"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert float(done.stdout) == pytest.approx(module(x)[0, 0].item(), rel=1e-12)


def test_aggregate_risk_has_no_module():
    with pytest.raises(models.InputError, match="whole distribution"):
        pinn.Run(models.by_name("krusell_smith")).module()
