"""A table for a paper, in each format."""

from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from jaxpl._errors import InputError
from jaxpl.documents import _markup, _office
from jaxpl.documents._files import write_whole
from jaxpl.documents._table import Table
from jaxpl.reports._paper_table import Style


def _write(target: Any, content: str | bytes) -> None:
    if hasattr(target, "write"):
        target.write(content)
    else:
        write_whole(Path(target).expanduser(), content)


def _text_or_file(text: str, path: Any) -> str | None:
    if path is None:
        return text
    _write(path, text)
    return None


class Exports:
    def _for_a_paper(self, **style: Unpack[Style]) -> Table:
        raise NotImplementedError

    def to_latex(self, path: Any = None, **style: Unpack[Style]) -> str | None:
        """The table for a paper, as text or written to `path`. It needs the packages booktabs and graphicx.

        labels: `{name: text}` for rows, variables, levels, grouping factors and models. By default the file's.
        order: the rows or variables that come first in their sections.
        digits: decimals. By default one number for the whole table, and more only in a row that would show nothing.
        references: whether reference levels get rows. By default they do, but for a plain difference of two levels.
        stars: False, or up to three p-values. By default 0.05, 0.01 and 0.001.
        exponentiate: odds, rate or hazard ratios.
        intervals, level: intervals in place of standard errors, which is the default with `exponentiate`.
        caption, note: the text above the table, and below it. The note by default names the method.
        label: LaTeX's key for cross-references.
        """
        return _text_or_file(_markup.as_latex(self._for_a_paper(**style)), path)

    def to_html(self, path: Any = None, **style: Unpack[Style]) -> str | None:
        """The table of `to_latex`, with its options, as HTML."""
        return _text_or_file(_markup.as_html(self._for_a_paper(**style)), path)

    def to_docx(self, path: Any, **style: Unpack[Style]) -> None:
        """The table of `to_latex`, with its options, as a Word document. It needs the `tables` extra."""
        _write(path, _office.as_word(self._for_a_paper(**style)))

    def to_excel(self, path: Any, *, sheet_name: str = "Models", **style: Unpack[Style]) -> None:
        """The table of `to_latex`, with its options, as a workbook. It needs the `tables` extra."""
        if isinstance(path, pd.ExcelWriter):
            raise InputError("to_excel writes a whole workbook. To add a sheet to one, use table().to_excel(writer).")
        _write(path, _office.as_workbook(self._for_a_paper(**style), sheet_name))


def table_of(source: Exports, **style: Unpack[Style]) -> Table:
    return source._for_a_paper(**style)
