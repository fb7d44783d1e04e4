"""Settings of the Python interpreter and of the C library that a large network needs."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from typing import Any, cast

from threadpoolctl import ThreadpoolController

_COLLECT_EVERY_S = 60.0
"""How often to collect garbage. Old plans' matrices are large, but too few to trigger it."""
_TRIM_EVERY_S = 15.0
"""How often to release the heap's free pages. At 10,000 switches, they grow by 3 MiB a second."""
_OBJECTS_PER_COLLECTION = 200_000
"""The garbage collector's threshold. With Python's 700, a large plan is slow to build."""
_SWITCH_INTERVAL_S = 0.0002
"""How long a thread waits for the GIL. NumPy gives that up in each call, so with Python's 5 ms, a
judgement takes fifty times as long while another thread plans."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MALLOC_OPTIONS = {
    # By default, glibc gives each thread a heap, whose free memory the others cannot use.
    _M_ARENA_MAX: 1,
    # By default, arrays of up to 32 MiB come from the heap, and fragment it to three times the size
    # of its contents. From 4 MiB on, NumPy asks for huge pages, which are quick to map.
    _M_MMAP_THRESHOLD: 4 << 20,
    _M_TRIM_THRESHOLD: 32 << 20,
}


def tune_allocator() -> None:
    """Set glibc's malloc options for the rest of this process's life.

    Call this before any thread starts, since a heap that has been made stays in use.
    """
    for option, value in _MALLOC_OPTIONS.items():
        _call_glibc("mallopt", option, value)


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep NumPy's linear algebra on one thread during a `with` block.

    The service's matrices are small, and the other threads would spend a core on waiting for work.
    """
    return cast("AbstractContextManager[object]", _thread_pools().limit(limits=1, user_api="blas"))


class Runtime:
    """The memory management and the threading settings of the process that runs the service."""

    def __init__(self, now: float) -> None:
        self._next_collection, self._is_tuned = now + _COLLECT_EVERY_S, False
        self._next_trim = now + _TRIM_EVERY_S
        self._frozen_for: int | None = None

    @contextmanager
    def tuned(self) -> Iterator[None]:
        """Prepare this process for running the service during a `with` block."""
        thresholds, interval_s = gc.get_threshold(), sys.getswitchinterval()
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        self._is_tuned = True
        try:
            with one_blas_thread():
                yield
        finally:
            self._is_tuned = False
            gc.unfreeze()
            gc.set_threshold(*thresholds)
            sys.setswitchinterval(interval_s)

    def tidy(self, plans: int, now: float) -> None:
        """Collect garbage and release free memory when due. `plans` counts the plans so far."""
        self._collect(plans, now)
        if now >= self._next_trim:
            _call_glibc("malloc_trim", 0)
            self._next_trim = now + _TRIM_EVERY_S

    def _collect(self, plans: int, now: float) -> None:
        """Collect garbage once a minute, and after each new plan.

        Scanning a large plan's objects takes a second. So after a new plan, all live objects are
        frozen (`gc.freeze`), and collections skip them until the next plan.
        """
        if self._is_tuned and plans != self._frozen_for:
            self._frozen_for = plans
            gc.unfreeze()
            gc.collect()
            gc.freeze()
        elif now >= self._next_collection:
            gc.collect()
        else:
            return
        self._next_collection, self._next_trim = now + _COLLECT_EVERY_S, now


def _call_glibc(function: str, *arguments: int) -> None:
    with suppress(AttributeError):  # another C library may lack the function
        getattr(ctypes.CDLL(None), function)(*arguments)
