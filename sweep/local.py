"""Worker processes on this machine, which leave the caller's own as it was."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

_TRIM_THRESHOLD = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A new process would run the user's script again, unless it has a main guard."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets the workers' environment variables by setting the caller's."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Ctrl-C waits until the end. Processes that start meanwhile never get one."""
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Its start would lift the block.
    held: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
    if held:
        signal.raise_signal(signal.SIGINT)


def _close(running: Any) -> None:
    with _interrupts_held():
        running.__exit__(None, None, None)


@contextmanager
def cluster(workers: int | None, tasks: int) -> Iterator[Any]:
    import dask
    from dask.system import cpu_count  # It heeds CPU affinity, and a container's quota.
    from distributed import LocalCluster

    with ExitStack() as stack:
        stack.enter_context(_script_hidden())
        # A worker that is restarted sets them again.
        stack.enter_context(_environment_kept())
        # Dask has workers hand freed memory straight back, which halves a grid solver's speed.
        stack.enter_context(dask.config.set({_TRIM_THRESHOLD: None}))
        with _interrupts_held(), _environment_kept():
            running = LocalCluster(
                n_workers=min(workers or cpu_count(), tasks),
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
            stack.callback(_close, running)
        yield running
