"""Write docs/gallery.md: every model by both methods. With names, only those are solved again."""

import io
import re
import sys
from pathlib import Path

from common import OUT, best_effort, one_core_each
from PIL import Image

from macropinn import compare, data, fd, models, pinn
from macropinn.compare import figures
from macropinn.compare.measures import measure
from macropinn.data import distances, series
from macropinn.models import catalog

DOCS, SOLUTIONS = Path(__file__).parents[1] / "docs", OUT / "gallery"
TIME_LIMIT = 600
INTRODUCTION = f"""# The gallery

`macropinn models NAME -o my_model.py` copies a model's declaration, and `macropinn run NAME`
solves it both ways. `bank` and `bs` have [solvers of their own](models.md); the general solvers do
all the rest.

`make gallery` writes this page, in about 35 minutes on two cores of an AMD EPYC. Each model runs on
one core, at its defaults, with seed 0 and at most {TIME_LIMIT} s of training. A PINN's time
includes stating its errors. Errors are relative. "Distance" is between the two solutions, and
`NAME_response` is [the error of a response](transitions.md#errors).
[The benchmarks](benchmarks.md) have other seeds and parameters.
"""


def _stated(solution):
    return distances.graded(solution) | series.response_uncertainty_of(solution)


def _table(header, rows):
    return compare.Table("", "", header, rows).markdown().strip()


def _save(figure, name):
    """With a palette, the images take a quarter of the space."""
    (path := DOCS / f"images/{name}.png").parent.mkdir(exist_ok=True)
    picture = Image.open(io.BytesIO(figures.render(figure, "png"))).convert("RGB")
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def _compared(model, reference, network):
    graded = measure(network, reference, "PINN")
    outline, stated = model.outline, [_stated(x) for x in (reference, network)]
    numbers = getattr(getattr(model, "after", model), "prices", outline.scalars)
    names = [*graded.fields, *(x for x in numbers if x not in outline.responses)]
    names += [x for x in graded if x.startswith("exit_threshold") or x.endswith(series.RESPONSE)]
    rows = [
        [x, *(f"{each[x]:.0e}" if x in each else "" for each in (*stated, graded))]
        for x in dict.fromkeys(names)
        if x in graded and not x.startswith("mass_at")
    ]
    header = ["quantity", "stated, classical", "stated, PINN", "distance"]
    return _table(header, rows), figures.of_comparisons([graded])[0][1:]


def _audited(network):
    audit = data.summary(network)["audit"]
    row = ["v", *(f"{x:.0e}" for x in (audit["error"], *audit["interval"]))]
    table = _table(["quantity", "audited error", "at least", "at most"], [row])
    return table, figures.of_solution(network, "the PINN")[0][1:]


def _remarks(method, solution):
    about = data.summary(solution)
    # Beside a failure to converge, the other warnings say nothing.
    warnings = [x for x in about["warnings"] if about["converged"] or "not converge" in x]
    said = "".join(f"\n  - Warning: {x.split('. ')[0].rstrip('.')}." for x in warnings)
    grid = about["settings"].get("grid")
    nodes = f", on {' x '.join(map(str, grid))} nodes" if grid else ""
    return f"- {method}: {float(f'{solution.seconds:.3g}'):g} s{nodes}.{said}"


def _solve(name):
    model = models.by_name(name)
    if not model.outline.is_scattered:
        data.save(fd.solve(model), SOLUTIONS / f"{name}_fd.nc")
    network = best_effort(pinn.solve, model, progress=False, time_limit=TIME_LIMIT)
    data.save(network, SOLUTIONS / f"{name}_pinn.nc")
    return name


def _section(name):
    about = catalog.about(model := models.by_name(name))
    remarks = [_remarks("PINN", network := data.load(SOLUTIONS / f"{name}_pinn.nc"))]
    if model.outline.is_scattered:
        table, (caption, figure) = _audited(network)
    else:
        remarks.insert(
            0, _remarks("Classical", reference := data.load(SOLUTIONS / f"{name}_fd.nc"))
        )
        table, (caption, figure) = _compared(model, reference, network)
        if not network.converged and model.outline.has_time:
            _, caption, figure = figures.of_solution(reference, "classical")[0]
    _save(figure, f"gallery/{name}")
    code = (
        f"<details><summary>The declaration</summary>\n\n```python\n{about.equations.strip()}\n```"
        f"\n\n</details>\n\nThe whole file is [gallery/{name}.py](../gallery/{name}.py)."
    )
    parts = [
        f"## {name}",
        f"{about.line} Source: {about.source}.",
        f"![{caption}](images/gallery/{name}.png)",
        table,
        "\n".join(remarks),
        code if about.code else "[Its equations](models.md) have a page of their own.",
    ]
    return "\n\n".join(parts) + "\n"


def _readme():
    """The figure of the README's own model."""
    code = re.findall(r"```python(.*?)```", (DOCS.parent / "README.md").read_text("utf-8"), re.S)
    exec(code[0], made := {})
    _save(figures.fields(measure(made["network"], made["reference"], "PINN")), "readme")


def main(chosen):
    page, names = DOCS / "gallery.md", catalog.names()
    old = re.findall(r"^## (\w+)\n(.*?)(?=^## |\Z)", page.read_text() * bool(chosen), re.S | re.M)
    sections = {name: f"## {name}\n{text.rstrip()}\n" for name, text in old}
    # Transitions take longest, so they start first.
    due = sorted(chosen or names, key=lambda x: not models.by_name(x).outline.has_time)
    sections |= {name: _section(name) for name in list(one_core_each(_solve, due))}
    index = "| Model | Kind | About |\n| --- | --- | --- |\n"
    for name, model in zip(names, map(models.by_name, names), strict=True):
        kind = "built in" if name in catalog.BUILTIN else f"`{type(model).__name__}`"
        index += f"| [{name}](#{name}) | {kind} | {catalog.about(model).line} |\n"
    page.write_text(
        "\n".join([INTRODUCTION, index, *(sections[x] for x in names if x in sections)])
    )


if __name__ == "__main__":
    main(sys.argv[1:])
    _readme()
