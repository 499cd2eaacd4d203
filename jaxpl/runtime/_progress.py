"""A count of passes, and a progress display on standard error that is shown for long work in a terminal."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_SECONDS_BEFORE_SHOWING = 2


class Tally:
    def __init__(self, report: Callable[[float, int], None] = lambda share, passes: None) -> None:
        self.passes = 0
        self._report = report

    def one_pass(self, parts: Iterable[Item], count: int) -> Iterator[Item]:
        self.passes += 1
        for done, part in enumerate(parts, 1):
            yield part
            self._report(done / count, self.passes)


def _is_shown(show: bool | None) -> bool:
    return bool(sys.stderr and sys.stderr.isatty()) if show is None else show


@contextmanager
def progress_bar(title: str, show: bool | None) -> Iterator[Tally]:
    """The bar fills once for each pass of the tally."""
    logging.getLogger("jaxpl").info(title)
    if not _is_shown(show):
        yield Tally()
        return
    delay = 0 if show else _SECONDS_BEFORE_SHOWING
    layout = "{desc}{postfix} |{bar}| {percentage:3.0f}% [{elapsed}]"
    with tqdm(total=1, desc=title, delay=delay, leave=False, bar_format=layout, miniters=0) as bar:

        def report(share: float, passes: int) -> None:
            bar.set_postfix_str(f"pass {passes}" if passes > 1 else "", refresh=False)
            bar.update(share - bar.n)

        yield Tally(report)


def counted(items: Iterable[Item], title: str, total: int | None, show: bool | None) -> Iterable[Item]:
    """With a count on display, for work whose length may be unknown."""
    if not _is_shown(show):
        return items
    return tqdm(items, title, total, leave=False, delay=0 if show else _SECONDS_BEFORE_SHOWING)
