"""How kernels are compiled, cached and spread over the cores."""

import hashlib
import logging
import os
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

_SHARE = 500  # fragments: enough to be worth a thread, and few enough that the threads finish together


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it where some folder is writable."""
    # Numba checks a cached kernel against its own file only, not against those of the kernels it
    # calls. The name is part of the cache key, so let it stand for all kernels of the folder and the one above.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    with suppress(RuntimeError, OSError):  # with nowhere to write, each process compiles for itself
        try:
            compiled.enable_caching()
        except RuntimeError:
            numba.config.CACHE_DIR = _temporary_cache()
            compiled.enable_caching()
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a function that only kernels of the same folder call, and that allocates nothing.

    It is spared reference counting, which costs more than the arithmetic when arrays travel in bundles.
    """
    return cast(
        Function, numba.njit(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")
    )


def inlined(function: Function) -> Function:
    """A step that is too short, and called too often, to be worth a call. Python can run it too, also on arrays."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, error_model="numpy")(function))


def in_parallel(work: Callable[[int, int], Result], start: int, stop: int) -> list[Result]:
    """Call `work(from, to)` on consecutive shares of a range, on every core."""
    bounds = [*range(start, stop, _SHARE), stop]
    if len(bounds) <= 2:
        return [work(start, stop)]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(lambda share: work(*share), pairwise(bounds)))


def _temporary_cache() -> str:
    """For a read-only installation and home. A cache holds code, so it must be ours alone."""
    folder = Path(tempfile.gettempdir()) / f"ncc-kernels-{os.geteuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return str(folder)


@cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted([*folder.glob("*.py"), *folder.parent.glob("*.py")]))
    return hashlib.sha256(b"".join(source for source in sources if b"engine.jit" in source)).hexdigest()[:12]


class _Compiling(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def on_start(self, event: event.Event) -> None:
        function = event.data["dispatcher"].py_func
        if function.__module__.startswith("ncc_pipeline") and event.data["dispatcher"].stats.cache_path:
            self.action()

    def on_end(self, event: event.Event) -> None:
        """Only the start is news."""


def on_compiling(action: Callable[[], None]) -> AbstractContextManager[Any]:
    """Call `action` whenever a kernel is about to be compiled for the cache."""
    return cast(AbstractContextManager[Any], event.install_listener("numba:compile", _Compiling(action)))


@cache
def _tell_once() -> None:
    logging.getLogger(__name__).info("Compiling kernels for this machine: once only, up to a minute.")


event.register("numba:compile", _Compiling(_tell_once))


class _Stopwatch(event.Listener):  # type: ignore[misc]
    """Adds up the time in which some thread compiles a kernel, or loads one."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._since, self._lock = 0.0, 0, 0.0, threading.Lock()

    def on_start(self, event: event.Event) -> None:
        with self._lock:
            self._depth, self._since = self._depth + 1, self._since if self._depth else time.perf_counter()

    def on_end(self, event: event.Event) -> None:
        with self._lock:
            self._depth -= 1
            self.seconds += 0.0 if self._depth else time.perf_counter() - self._since


_stopwatch = _Stopwatch()
event.register("numba:compiler_lock", _stopwatch)


def working_time() -> float:
    """A clock that stands still while kernels compile, so that the log of a run times the algorithm."""
    return time.perf_counter() - _stopwatch.seconds
