"""Clocks, and the rows in which their readings are reported."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

REPEATS = 3

Figures = TypeVar("Figures", bound=tuple[float, ...])

# A child's peak memory starts at its parent's, so a small process stands between.
_WATCH = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    " print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Row(NamedTuple):
    work: str
    measured: str
    baseline: str = ""
    ratio: str = ""


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    return statistics.median(seconds_of(work) for _ in range(repeats))


def usage_of(command: Sequence[str], environment: Mapping[str, str] | None = None) -> Usage:
    started = time.perf_counter()
    kilobytes = subprocess.check_output([sys.executable, "-S", "-c", _WATCH, *command], env=environment)
    return Usage(time.perf_counter() - started, int(kilobytes) / 1024)


def medians(measurements: Sequence[Figures]) -> Figures:
    """Field by field."""
    return type(measurements[0])(*map(statistics.median, zip(*measurements)))


def require(condition: bool, claim: str) -> None:
    """A time counts only if the result is right."""
    if not condition:
        raise SystemExit(f"the benchmark is void, as this does not hold: {claim}")
