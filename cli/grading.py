"""The commands compare, audit and export."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from . import options, printing
from .options import AsJson, Parameters, Seed, Simulate
from .solving import simulation_of

WHOLE = 0.95
"""The share of the domain below which a gate's pass is in doubt."""


def _fraction(text: str, flag: str, most: float = float("inf")) -> float:
    """As in 0.01 or 1%."""
    from ..models import InputError

    value = options.number(text.removesuffix("%"), flag) / (100 if text.endswith("%") else 1)
    if not 0 <= value <= most or value == float("inf"):
        allowed = "zero or more" if most > 1 else f"from 0 to {most:g}"
        raise InputError(f"{flag} takes a finite fraction, {allowed}, as 0.5 or 50%; not {text}.")
    return value


def _limits(texts: list[str] | None) -> dict[str, float]:
    """NAME=FRACTION pairs; a bare fraction is stored under "", for every field."""
    pairs = (text.rpartition("=") for text in options.parts(texts))
    return {name.strip(): _fraction(value, "--max-error") for name, _, value in pairs}


def compare(
    candidates: Annotated[
        list[Path],
        Parameter(
            help="Datasets, tables, workbooks, workspaces of any tool, or the authors' folder."
        ),
    ],
    /,
    *,
    reference: Annotated[
        Path | None,
        Parameter(help="Of any such kind; by default, solved at the candidate's parameters."),
    ] = None,
    model: Annotated[
        str | None, Parameter(help="The model that the files solve: a name, or FILE.py:NAME.")
    ] = None,
    columns: Annotated[
        str | None,
        Parameter(help="Names in order, as in e,z,v,g, or pairs, as in v=v_pred; _ skips one."),
    ] = None,
    reference_columns: Annotated[str | None, Parameter(help="The same for the reference.")] = None,
    sheet: Annotated[
        str | None, Parameter(help="The candidates' sheet. Any workbook may be FILE.xlsx:SHEET.")
    ] = None,
    axes: Annotated[
        str | None, Parameter(help="The order of a square or flattened array's axes, as in e,z.")
    ] = None,
    max_error: Annotated[
        list[str] | None,
        Parameter(help="NAME=FRACTION, or one fraction for every field. Exit with 1 above it."),
    ] = None,
    min_coverage: Annotated[
        str | None, Parameter(help="Exit with 1 if less than this share of the domain has data.")
    ] = None,
    report: Annotated[Path | None, Parameter(help="Write a self-contained HTML page.")] = None,
    output: Annotated[
        Path | None,
        options.output("Folder for tables (CSV, Markdown, LaTeX) and figures (PDF, PNG)."),
    ] = None,
    simulate: Simulate = False,
    seed: Seed = 0,
    as_json: AsJson = False,
    parameters: Parameters | None = None,
) -> int:
    """Grade solutions from any tool against a reference."""
    from ..compare import compare_all, reports, tables
    from ..data.files import require_distinct, require_writable
    from ..models import InputError, by_name

    limits = _limits(max_error)
    least = None if min_coverage is None else _fraction(min_coverage, "--min-coverage", 1)
    if sheet:
        books = [x for x in candidates if x.suffix.lower() in (".xlsx", ".xlsm")]
        if not books:
            raise InputError("--sheet needs a candidate that is an .xlsx workbook.")
        candidates = [Path(f"{x}:{sheet}") if x in books else x for x in candidates]
    for path in filter(None, [report, output and output / "errors.csv"]):
        require_distinct(require_writable(path), reference, *candidates)
    changes = parameters.changes if parameters and (parameters.params or parameters.set) else None
    graded = compare_all(
        candidates,
        reference,
        model=model,
        parameters=changes,
        columns=columns,
        axes=axes,
        reference_columns=reference_columns,
    )
    verdicts = [reports.verdict(each, limits, least) for each in graded]
    for each, verdict in zip(graded, verdicts, strict=True):
        if verdict.passed and least is None and each.coverage < WHOLE:
            each.notes.append(
                f"{each.label}: It passes on only {each.coverage:.1%} of the domain. "
                f"--min-coverage {WHOLE} would fail it."
            )
    # A reference that was solved just now still has its model; one from a file does not.
    named = by_name(model) if simulate and model and reference else None
    simulation = simulation_of(graded[0].reference, seed, named) if simulate else None
    printing.warn(note for each in graded for note in each.notes)
    if report or output:
        reports.report(
            graded,
            report,
            folder=output,
            limits=limits,
            min_coverage=least,
            simulation=simulation,
            command=printing.command_line(),
        )
        printing.note(f"Wrote {' and '.join(map(str, filter(None, [report, output])))}")
    described = [
        each.to_dict() | {"passed": verdict.passed, "exceeded": each.exceeded(limits)}
        for each, verdict in zip(graded, verdicts, strict=True)
    ]
    blocks = [
        "\n".join(verdict.text for verdict in verdicts),
        *(table.text() for table in tables.of_comparisons(graded, simulation)),
    ]
    printing.show(
        as_json, {"candidates": described} | tables.simulation_summary(simulation), blocks
    )
    return printing.EXCEEDED if any(verdict.passed is False for verdict in verdicts) else 0


def audit(
    checkpoint: Annotated[Path, Parameter(help="A training that --checkpoint saved.")],
    /,
    *,
    model: Annotated[
        str | None, Parameter(help="The model that it solves, if that is your own: FILE.py:NAME.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> int:
    """Estimate a network's error from the equations alone, with no reference."""
    from .. import pinn
    from ..compare import tables

    found = pinn.audit(checkpoint, model, seed).to_dict()
    printing.show(as_json, found, [tables.of_audit(found).text()])
    return 0


def export(
    dataset: Annotated[Path, Parameter(help="A solution that macropinn wrote.")],
    /,
    *,
    output: Annotated[Path, options.output("A name that ends in .csv, .npz or .mat.")],
    as_json: AsJson = False,
) -> int:
    """Write a solution as CSV, npz or mat."""
    from .. import data

    written = list(map(str, data.export(data.load(dataset), output)))
    printing.show(as_json, {"files": written}, [f"Wrote {' and '.join(written)}"])
    return 0
