"""Running many tasks on Dask, with a bounded number in flight."""

import logging
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from types import ModuleType
from typing import Any

from threadpoolctl import threadpool_limits

from ..models import InputError
from ..models.errors import require_count

CONNECT_SECONDS = 10
MAX_WORKERS = 256
_TRIM_THRESHOLD = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"


def check_options(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both: a cluster has its own workers.")
    if workers is not None:
        require_count("workers", workers, 1, MAX_WORKERS)


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A new process would run the user's script again, unless it has a main guard."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


@contextmanager
def connect(workers: int | None, scheduler: str | None, tasks: int) -> Iterator[Any]:
    """A client of an existing scheduler, or of new local processes: one a core by default."""
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            stack.enter_context(_script_hidden())
            # Dask has workers hand freed memory straight back, which halves a grid solver's speed.
            stack.enter_context(dask.config.set({_TRIM_THRESHOLD: None}))
            local = LocalCluster(
                n_workers=min(workers or os.cpu_count() or 1, tasks),
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local)
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at '{scheduler}'. Start one, or leave the "
                "scheduler out."
            ) from error
        yield stack.enter_context(client)


def _on_one_thread(parcel: bytes, item: Any) -> Any:
    function = pickle.loads(parcel)
    with threadpool_limits(1):
        return function(item)


def run(
    client: Any, function: Callable[[Any], Any], items: Iterable[tuple[int, Any]]
) -> Iterator[tuple[int, Any]]:
    """Each item's number and result as it finishes, or the exception that ended it."""
    from distributed import as_completed

    from .parcels import pack

    parcel = pack(function)
    numbers: dict[Any, int] = {}
    items, finishing = iter(items), as_completed(loop=client.loop)

    def top_up() -> None:
        room = 2 * sum(client.nthreads().values()) + 1 - len(numbers)
        for number, item in islice(items, max(room, 0)):
            future = client.submit(_on_one_thread, parcel, item, pure=False, priority=-number)
            numbers[future.key] = number
            finishing.add(future)

    top_up()
    for future in finishing:
        try:
            result = future.result()
        except Exception as error:
            if client.status != "running":
                raise InputError(
                    "The connection to the Dask scheduler was lost. Run again to go on."
                ) from error
            result = error
        number = numbers.pop(future.key)
        future.release()
        top_up()
        yield number, result
