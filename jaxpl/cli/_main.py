"""The commands, and how their messages and results reach the user."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxpl._errors import InputError, JaxplWarning, naming_flags
from jaxpl._version import __version__
from jaxpl.cli import _flags
from jaxpl.cli._destination import Destination, destination
from jaxpl.documents._files import write_whole

if TYPE_CHECKING:
    from jaxpl.cli._output import Finished

_INCOMPLETE = 3


@contextmanager
def _plain_messages() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings(), naming_flags():
        warnings.simplefilter("always", JaxplWarning)
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:
            raise  # click ends quietly on this.
        except (InputError, OSError) as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            raise click.ClickException("Out of memory.") from None


def _show(content: str | bytes) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(str(content).encode(encoding, "replace").decode(encoding), nl=False)


def _deliver(make: Callable[[], "Finished"], to: Destination) -> None:
    from jaxpl.cli._output import draw, render

    with _plain_messages():
        outcome = make()
        try:
            content = render(outcome, to.form, to.style)
        except InputError:  # A mistake in a label should not cost the fits.
            click.echo("\n\n".join(str(result.fit.summary()) for result in outcome.named.values()))
            raise
        kept = [path for path in (to.output, to.plot) if not outcome.complete and path is not None and path.is_file()]
        for path in kept:
            click.echo(
                f"Error: {path} is left as it was, because a fit failed. Delete it, or give another name.", err=True
            )
        if to.output is None or to.output in kept:
            _show(content if to.output is None else render(outcome, "text", to.style))
        else:
            write_whole(to.output, content)
        if to.plot is not None and to.plot not in kept:
            write_whole(to.plot, draw(outcome, to.along, to.plot.suffix[1:].lower(), to.style))
    if not outcome.complete:
        sys.exit(_INCOMPLETE)


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        """On Windows click would expand the ~ of a formula, and the * of a pattern of columns."""
        options["windows_expand_args"] = False
        return super().main(*arguments, **options)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jaxpl")
def main() -> None:
    """Mixed models for complex survey data, by weighted pairwise likelihood."""


@main.command(params=list(_flags.OUTPUT))
def demo(form: str | None, output: Path | None) -> None:
    """Fit Lumley and Huang's model of PISA 2012 New Zealand."""
    from jaxpl.cli._fit import run_demo

    _deliver(run_demo, destination(form, output, {}, []))


@main.command(params=_flags.FIT)
def fit(file: Path, form: str | None, output: Path | None, **flags: Any) -> None:
    """Fit models to FILE: CSV, TSV, Stata, SPSS, SAS, Parquet or Excel, also gzipped or zipped.

    The exit status is 1 or 2 for bad input, and 3 if a fit did not converge or a domain could not be fitted.
    """
    others = [*(flags["relmat"] or {}).values(), *(flags["merge"] or ()), *filter(None, [flags["frame_counts"]])]
    to = destination(form, output, flags, [file, *others])
    from jaxpl.cli._fit import run_fit

    _deliver(lambda: run_fit(file, flags), to)


@main.command(params=_flags.DESCRIBE)
def describe(file: Path, form: str | None, output: Path | None, **flags: Any) -> None:
    """Describe columns of FILE by group: counts, weighted shares or means, and tests."""
    to = destination(form, output, flags, [file, *(flags["merge"] or ()), *filter(None, [flags["frame_counts"]])])
    from jaxpl.cli._fit import run_describe
    from jaxpl.cli._output import render_description

    with _plain_messages():
        content = render_description(run_describe(file, flags), to.form, to.style)
        if to.output is None:
            _show(content)
        else:
            write_whole(to.output, content)
