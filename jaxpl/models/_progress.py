"""A progress display on standard error, shown for long work when that is a terminal."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

Report = Callable[[int, int], None]

_SECONDS_BEFORE_SHOWING = 5


@contextmanager
def progress_bar(title: str, show: bool | None, long: bool = False, passes: bool = False) -> Iterator[Report]:
    """Yield `report(done, total)`. With `passes`, the bar fills once per pass and counts them."""
    logging.getLogger("jaxpl").info(title)
    delay = 0 if long or show else _SECONDS_BEFORE_SHOWING
    layout = "{desc}{postfix} |{bar}| {percentage:3.0f}% [{elapsed}]"
    disable = None if show is None else not show
    with tqdm(total=1, desc=title, disable=disable, delay=delay, leave=False, bar_format=layout, miniters=0) as bar:
        finished = 0

        def report(done: int, total: int) -> None:
            nonlocal finished
            if passes:
                bar.set_postfix_str(f"pass {finished + 1}", refresh=False)
            bar.update(done / total - bar.n)
            finished += done == total

        yield report
