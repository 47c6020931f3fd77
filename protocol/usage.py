"""Measure this process's CPU time and peak memory, and release memory that it no longer needs."""

import ctypes
import gc
import resource
import sys
import time
from contextlib import suppress


def process_usage() -> dict[str, float]:
    return {"cpu_s": round(time.process_time(), 4), "peak_rss_mb": round(_peak_bytes() / 2**20, 1)}


def release_memory() -> None:
    """Collect garbage, and ask glibc to return the freed pages to the system."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _peak_bytes() -> float:
    # Linux's getrusage carries over the peak of the process that started this one.
    with suppress(OSError, ValueError, IndexError), open("/proc/self/status", "rb") as status:
        return 1024 * float(status.read().split(b"VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
