"""The surroundings of a run: device, threads, Ctrl-C and the progress bar."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec

import torch
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

from ...models import InputError
from .cores import CORES

LOG_INTERVAL = 10.0
"""Seconds between lines of progress, where standard error is not a terminal."""


def require_device(device: str) -> None:
    try:
        torch.ones(1, dtype=torch.float64, device=device).cpu()
    except Exception as error:
        cause = str(error).splitlines()[0][:120]
        raise InputError(
            f"The device '{device}' cannot compute in float64 here ({cause}). Use cpu."
        ) from None


@cache
def _pools() -> ThreadpoolController:
    """Finding them takes milliseconds. NumPy's and SciPy's are loaded by now."""
    return ThreadpoolController()


@contextmanager
def torch_state(threads: int | None) -> Iterator[None]:
    """No autograd unless asked for, and the caller's number of threads back afterwards.

    BLAS gets one thread: the large products share out the caller's cores themselves.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(min(threads or before, os.cpu_count() or 1))
    allowed = CORES.set(CORES.get() or min(before, os.cpu_count() or 1))
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            _pools().limit(limits=1, user_api="blas"),
        ):
            yield
    finally:
        CORES.reset(allowed)
        torch.set_num_threads(before)


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that the step ends and can be saved."""
    pressed = threading.Event()
    default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not default or threading.current_thread() is not threading.main_thread():
        yield pressed
        return

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def progress_bar(shown: bool | None) -> Iterator[Callable[[float, float, str], None]]:
    """A function of (share done, seconds, text) that reports on standard error.

    With `shown` None there is a bar on a terminal and silence elsewhere.
    """
    console, logged = Console(stderr=True), [-LOG_INTERVAL]
    # In a notebook, rich needs ipywidgets to draw the bar.
    can_draw = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    live = shown is not False and can_draw
    columns = (
        BarColumn(24),
        TextColumn("{task.percentage:3.0f}%"),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    bar = Progress(
        *columns, console=console, transient=True, refresh_per_second=2, redirect_stdout=False
    )
    task = bar.add_task("", total=1)

    def report(share: float, seconds: float, text: str) -> None:
        bar.update(task, completed=share, description=text)
        if shown and not live and seconds >= logged[0] + LOG_INTERVAL:
            logged[0] = seconds
            console.print(f"{share:4.0%} {seconds:5.0f} s  {text}", highlight=False, soft_wrap=True)

    if live:
        bar.start()
    try:
        yield report
    finally:
        if live:
            bar.stop()
