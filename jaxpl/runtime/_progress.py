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


@contextmanager
def progress_bar(title: str, show: bool | None) -> Iterator[Tally]:
    """The bar fills once for each pass of the tally."""
    logging.getLogger("jaxpl").info(title)
    if show is False or (show is None and not (sys.stderr and sys.stderr.isatty())):
        yield Tally()
        return
    delay = 0 if show else _SECONDS_BEFORE_SHOWING
    layout = "{desc}{postfix} |{bar}| {percentage:3.0f}% [{elapsed}]"
    with tqdm(total=1, desc=title, delay=delay, leave=False, bar_format=layout, miniters=0) as bar:

        def report(share: float, passes: int) -> None:
            bar.set_postfix_str(f"pass {passes}" if passes > 1 else "", refresh=False)
            bar.update(share - bar.n)

        yield Tally(report)
