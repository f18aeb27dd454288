"""Running many tasks on Dask, with a bounded number in flight."""

import logging
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from ..models import InputError
from ..models.errors import require_count
from . import local, parcels

CONNECT_SECONDS = 10
MAX_WORKERS = 256
LOOK_SECONDS, REMIND_SECONDS = 2, 10

log = logging.getLogger("macropinn")


def check_options(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both: a cluster has its own workers.")
    if workers is not None:
        require_count("workers", workers, 1, MAX_WORKERS)


@contextmanager
def connect(workers: int | None, scheduler: str | None, tasks: int) -> Iterator[Any]:
    """A client of an existing scheduler, or of new local processes: one a core by default."""
    from distributed import Client

    with ExitStack() as stack:
        address = scheduler or stack.enter_context(local.cluster(workers, tasks))
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at '{scheduler}'. Start one, or leave the "
                "scheduler out."
            ) from error
        yield stack.enter_context(client)


def _require_release(worker: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise InputError(
            f"The worker {worker} has {theirs}, and this is {ours}. Install the same on every "
            "worker, and restart them. The scheduler needs none."
        )


def _lost() -> InputError:
    return InputError("The connection to the Dask scheduler was lost. Run again to go on.")


def _wait_for_one(futures: Iterable[Any]) -> None:
    deadline = time.monotonic() + LOOK_SECONDS
    while time.monotonic() < deadline and not any(x.done() for x in futures):
        time.sleep(0.01)


def run(
    client: Any, function: Callable[[Any], Any], items: Iterable[tuple[int, Any]]
) -> Iterator[tuple[int, Any]]:
    """Each item's number and result as it finishes, or the exception that ended it."""
    release, task = parcels.standalone()
    parcel, ours, items = parcels.pack(function), release(), iter(items)
    for worker, theirs in client.run(release, on_error="ignore").items():
        _require_release(worker, theirs, ours)
    running: dict[Any, int] = {}
    reminded = time.monotonic() + LOOK_SECONDS / 2 - REMIND_SECONDS
    while True:
        try:
            threads = sum(client.nthreads().values())
        except Exception as error:
            raise _lost() from error
        for number, item in islice(items, max(2 * threads + 1 - len(running), 0)):
            arguments = ours, parcel, pickle.dumps(item)
            running[client.submit(task, *arguments, pure=False, priority=-number)] = number
        if not running:
            return
        if not threads and time.monotonic() > reminded + REMIND_SECONDS:
            reminded, address = time.monotonic(), client.scheduler.address
            log.warning(f"Waiting: the scheduler has no workers. Start one: dask worker {address}")
        _wait_for_one(running)
        for future in [x for x in running if x.done()]:
            try:
                worker, theirs, result = future.result()
            except Exception as error:
                if client.status != "running":
                    raise _lost() from error
                result = error
            else:
                # A worker may have joined since the start.
                _require_release(worker, theirs, ours)
            future.release()
            yield running.pop(future), result
