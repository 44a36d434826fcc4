"""Let a producer and its consumer work at the same time."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def ahead(items: Iterable[Item]) -> Iterator[Item]:
    """The same items, each made on another thread while the one before it is in use. An error comes in its turn."""
    remaining = iter(items)

    def next_if_any() -> list[Item]:
        return list(islice(remaining, 1))

    with ThreadPoolExecutor(1) as helper:
        coming = helper.submit(next_if_any)
        while made := coming.result():
            coming = helper.submit(next_if_any)
            yield made.pop()
