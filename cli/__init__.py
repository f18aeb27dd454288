"""The command line: argument parsing and printing, nothing else."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from .. import __version__
from . import families, grading, listing, printing, scoring, simulating, solving, startup

app = App(
    name="macropinn",
    help=(
        "Solve continuous-time macro-finance models classically and by neural networks, and "
        "compare the two."
    ),
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=(), json_list=False, json_dict=False),
)
app.command(solving.run, sort_key=0)
app.command(solving.solve, sort_key=1)
app.command(grading.compare, sort_key=2)
app.command(grading.audit, sort_key=3)
app.command(families.estimate, sort_key=4)
app.command(families.sweep, sort_key=5)
app.command(scoring.suite, sort_key=6)
app.command(grading.export, sort_key=7)
app.command(simulating.simulate, sort_key=8)
app.command(listing.models, sort_key=9)


def _failure(status: int, message: str) -> int:
    printing.note(f"Error: {message}")
    if "--json" in printing.arguments:
        printing.show(True, {"converged": False, "error": message, "status": status}, [])
    return status


def execute(arguments: Sequence[str], alone: bool = False) -> int:
    """Run one command, and return its exit status. `alone` says that the process ends with it."""
    printing.arguments[:] = arguments
    try:
        command, bound, _ = app.parse_args(list(arguments), print_error=False, exit_on_error=False)
    except CycloptsError as error:
        return _failure(printing.BAD_INPUT, f"{' '.join(str(error).split())} See macropinn --help.")
    if not command.__module__.startswith(__name__):
        command(*bound.args, **bound.kwargs)
        return 0
    from ..models import InputError, MacropinnWarning, SolveError

    if alone and command is not listing.models:
        startup.before_datasets()
    try:
        with warnings.catch_warnings():
            # Each command prints the caveats that its results store.
            warnings.simplefilter("ignore", MacropinnWarning)
            warnings.simplefilter("ignore", RuntimeWarning)
            return int(command(*bound.args, **bound.kwargs))
    except InputError as error:
        return _failure(printing.BAD_INPUT, str(error))
    except SolveError as error:
        return _failure(printing.NO_SOLUTION, str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (OSError, MemoryError) as error:
        return _failure(printing.BAD_INPUT, f"{type(error).__name__}: {error}")
    except Exception as error:
        if os.environ.get("MACROPINN_TRACEBACK"):
            raise
        return _failure(
            printing.NO_SOLUTION,
            f"macropinn failed unexpectedly ({type(error).__name__}: {error}). Set "
            "MACROPINN_TRACEBACK=1 to see where.",
        )


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    startup.before_parsing()
    try:
        status = execute(sys.argv[1:], alone=True)
    except KeyboardInterrupt:
        status = _failure(
            printing.INTERRUPTED,
            "Interrupted. A sweep, a suite with -o, or a training with --checkpoint goes on if "
            "run again.",
        )
    startup.before_exit()
    sys.exit(status)
