"""Running a method in a process of its own, so that a crash or a hang costs only one case.

A Dask worker cannot stop a task, and Dask retries one that kills its worker. So each worker keeps
a child, which serves one method from case to case, and is replaced when it dies or is stopped.
The two exchange pickles through the child's standard input and output.
"""

import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, NamedTuple

from .attempts import Task, attempt, describe
from .outcomes import Outcome

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
"""Cases run side by side, a core each."""
_ENDED = object()
_kept = threading.local()


class Began(NamedTuple):
    """The child's word that the method has been called."""

    spelling: str


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _listen(pipe: IO[bytes], inbox: queue.SimpleQueue[Any]) -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
        while True:
            inbox.put(pickle.load(pipe))
    inbox.put(_ENDED)


def _kill(process_id: int) -> None:
    """With any processes that the method started."""
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(process_id, signal.SIGTERM)
        else:
            os.killpg(process_id, signal.SIGKILL)


def serve() -> None:
    """The child's whole life. It ends with its worker, also in the middle of a case."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a method reads or prints must stay out of the exchange.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    inbox = queue.SimpleQueue[Any]()

    def listen_to_the_end() -> None:
        _listen(requests, inbox)
        _kill(os.getpid())

    @contextmanager
    def limited(spelling: str) -> Iterator[None]:
        _send(replies, Began(spelling))
        yield
        _send(replies, None)

    threading.Thread(target=listen_to_the_end, daemon=True).start()
    parcel = inbox.get()
    while (task := inbox.get()) is not _ENDED:
        try:
            outcome = attempt(pickle.loads(parcel), task, limited)
        except Exception as error:
            outcome = Outcome("crashed", describe(error))
        _send(replies, outcome)


class _Child:
    def __init__(self, parcel: bytes) -> None:
        self.parcel, self.inbox = parcel, queue.SimpleQueue[Any]()
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
        listening = self.process.stdout, self.inbox
        threading.Thread(target=_listen, args=listening, daemon=True).start()
        self.send(parcel)

    def send(self, message: Any) -> None:
        """A child that has died is noticed when its reply is due."""
        with suppress(OSError):
            _send(self.process.stdin, message)

    def stop(self) -> int:
        _kill(self.process.pid)
        with suppress(OSError):
            self.process.stdin.close()
        return self.process.wait()

    def run(self, task: Task, time_limit: float | None) -> Outcome:
        self.send(task)
        reply, spelling, began = self.inbox.get(), "", math.nan
        if isinstance(reply, Began):
            spelling, began = reply.spelling, time.perf_counter()
            try:
                reply = self.inbox.get(timeout=time_limit) or self.inbox.get()
            except queue.Empty:
                self.stop()
                return Outcome("timed_out", seconds=time_limit or math.inf, spelling=spelling)
        if isinstance(reply, Outcome):
            return reply
        seconds = time.perf_counter() - began
        with suppress(subprocess.TimeoutExpired):
            # Its pipe closes a moment before it has an exit status.
            self.process.wait(timeout=1)
        reason = f"Its process died, with the exit status {self.stop()}."
        return Outcome("crashed", reason, seconds, spelling=spelling)


def run(parcel: bytes, task: Task, time_limit: float | None) -> Outcome:
    """On a worker: one case, by the method that is packed in the parcel."""
    child = getattr(_kept, "child", None)
    if child is None or child.parcel != parcel or child.process.poll() is not None:
        if child is not None:
            child.stop()
        child = _kept.child = _Child(parcel)
    return child.run(task, time_limit)
