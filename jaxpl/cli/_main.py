"""The commands, and how their messages and results reach the user."""

import os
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

if TYPE_CHECKING:
    from jaxpl.cli._output import Outcome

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


def _deliver(make: Callable[[], "Outcome"], form: str, output: Path | None) -> None:
    from jaxpl.cli._output import render, write_whole

    if output is not None and not output.exists() and not os.access(output.resolve().parent, os.W_OK):
        raise click.ClickException(f"Cannot write {output}: its folder is missing or read-only.")
    with _plain_messages():
        text = render(outcome := make(), form)
        if output is None:
            encoding = sys.stdout.encoding or "utf-8"
            click.echo(text.encode(encoding, "replace").decode(encoding), nl=False)
        else:
            write_whole(output, text)
    if not outcome.complete:
        sys.exit(_INCOMPLETE)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jaxpl")
def main() -> None:
    """Mixed models for complex survey data, by weighted pairwise likelihood."""


@main.command(params=list(_flags.OUTPUT))
def demo(form: str, output: Path | None) -> None:
    """Fit Lumley and Huang's model of PISA 2012 New Zealand."""
    from jaxpl.cli._fit import run_demo

    _deliver(run_demo, form, output)


@main.command(params=_flags.FIT)
def fit(file: Path, form: str, output: Path | None, **flags: Any) -> None:
    """Fit a model to FILE: CSV, TSV, Stata, SPSS, SAS, Parquet or Excel, also gzipped or zipped.

    The exit status is 1 or 2 for bad input, and 3 if a fit did not converge or a domain could not be fitted.
    """
    others = [*(flags["relmat"] or {}).values(), *(flags["merge"] or ()), *filter(None, [flags["frame_counts"]])]
    if output is not None and output.exists() and any(Path(p).exists() and output.samefile(p) for p in (file, *others)):
        raise click.UsageError("--output would overwrite an input file.")
    from jaxpl.cli._fit import run_fit

    _deliver(lambda: run_fit(file, flags), form, output)
