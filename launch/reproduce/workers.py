"""A pool of processes for independent pieces of work, which never outlives its owner."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

from ...protocol.errors import RunError

MOST_WORKERS = 8

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


@contextmanager
def workers() -> Iterator[ProcessPoolExecutor]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(cores, MOST_WORKERS), context, _follow_parent) as pool:
        try:
            yield pool
        except BaseException as error:
            # Shutting down would wait for the work in hand, which can take a minute.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenProcessPool):
                raise RunError(
                    "a worker process died, perhaps for lack of memory. Nothing was written."
                ) from None
            raise


def run_all(
    pool: ProcessPoolExecutor, title: str, tasks: Mapping[Key, Callable[[], Value]]
) -> dict[Key, Value]:
    """The last task starts first. A terminal gets a progress bar."""
    futures = {key: pool.submit(tasks[key]) for key in reversed(list(tasks))}
    with tqdm(as_completed(futures.values()), title, len(futures), disable=None, leave=False) as finished:
        for future in finished:
            future.result()
    return {key: futures[key].result() for key in tasks}


def _follow_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
