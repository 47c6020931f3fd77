import threading
import time

import pytest
from tqdm import TMonitor


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left to finish one alone."""
    items.sort(key=lambda item: item.path.parent.name != "integration")


@pytest.fixture(scope="module", autouse=True)
def no_thread_is_left_running():
    """A thread that outlives its test disturbs a later one, so the fault is reported where it arises."""
    before = set(threading.enumerate())
    yield
    # tqdm keeps one idle thread for the life of the process.
    started = [t for t in threading.enumerate() if t not in before and not isinstance(t, TMonitor)]
    end = time.monotonic() + 30
    for thread in started:
        thread.join(max(end - time.monotonic(), 0))
    assert [thread for thread in started if thread.is_alive()] == []
