"""A table as a Word document, by python-docx, and as a workbook, by openpyxl."""

import io
import math
from typing import Any

from jaxpl.documents._table import MOST_DECIMALS, Cell, Table

_FONT = "Times New Roman"
_POINTS = 10
_CHARACTER_WIDTH = 0.5  # In font sizes.
_CELL_MARGINS = 7  # In points, as are the next.
_PAGE_MARGIN = 72
_PAGE = (595, 842)
_WIDEST_LABEL = 40  # Characters. Longer ones wrap.
_SMALLEST_POINTS = 7


def _missing(library: str, purpose: str) -> ImportError:
    return ImportError(f"{purpose} need {library}: install jaxpl with its 'tables' extra.")


def _column_lengths(table: Table) -> list[int]:
    """In characters."""
    rows = [row for section in table.sections.values() for row in section]
    lengths = [min(max(len(row.label) for row in rows) + 4, _WIDEST_LABEL)]
    for texts in zip(*(row.texts() for row in rows), strict=True):
        estimates, stars, spreads = (max(map(len, column)) for column in zip(*texts, strict=True))
        lengths += [max(estimates, len(table.heads[0])), stars, max(spreads, len(table.heads[1]))]
    return lengths


def _word_cell(cell: Any, text: str, alignment: int) -> Any:
    paragraph = cell.paragraphs[0]
    paragraph.alignment = alignment
    return paragraph.add_run(text)


def _element(tag: str, content: str) -> Any:
    """For what python-docx has no property."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    return parse_xml(f"<w:{tag} {nsdecls('w')}>{content}</w:{tag}>")


def _rule(cells: Any, side: str, eighths: int) -> None:
    for cell in dict.fromkeys(cell._tc for cell in cells):  # A merged cell is listed once for each column.
        cell.get_or_add_tcPr().append(_element("tcBorders", f'<w:{side} w:val="single" w:sz="{eighths}"/>'))


def _fitting_points(lengths: list[int], page_width: int) -> float:
    """The font size at which these columns fill the line."""
    return (page_width - 2 * _PAGE_MARGIN - _CELL_MARGINS * len(lengths)) / (_CHARACTER_WIDTH * sum(lengths))


def _side_by_side(table: Table) -> list[Table]:
    """The models in as few tables as fit a turned page. Those stay well within Word's 63 columns."""
    count = len(table.models)
    for n_tables in range(1, count + 1):
        size = -(-count // n_tables)
        tables = [table.of_models(slice(start, start + size)) for start in range(0, count, size)]
        if all(_fitting_points(_column_lengths(table), _PAGE[1]) >= _SMALLEST_POINTS for table in tables):
            break
    return tables


def _word_page(document: Any, tables: list[Table]) -> float:
    """Turn the page and shrink the font as far as the tables need. Gives the font's size."""
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    def fitting(page_width: int) -> float:
        return min(_fitting_points(_column_lengths(table), page_width) for table in tables)

    is_wide = fitting(_PAGE[0]) < 0.8 * _POINTS
    width, height = _PAGE[::-1] if is_wide else _PAGE
    section = document.sections[0]
    section.orientation = WD_ORIENT.LANDSCAPE if is_wide else WD_ORIENT.PORTRAIT
    section.page_width = Pt(width)
    section.page_height = Pt(height)
    section.left_margin = section.right_margin = Pt(_PAGE_MARGIN)
    points = max(min(math.floor(2 * fitting(width)) / 2, _POINTS), _SMALLEST_POINTS)
    style = document.styles["Normal"]
    style.font.name = _FONT
    style.font.size = Pt(points)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
    style.paragraph_format.line_spacing = 1
    return points


def as_word(table: Table) -> bytes:
    try:
        import docx
        from docx.shared import Pt
    except ImportError:
        raise _missing("python-docx", "Word tables") from None
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    first, *later = tables = _side_by_side(table)
    points = _word_page(document, tables)
    for piece in (first, *(piece._replace(caption=f"{table.caption or 'Table'} (continued)") for piece in later)):
        _add_word_table(document, piece, points, starts_page=piece is not first)
    document.add_paragraph(table.note).paragraph_format.space_before = Pt(4)
    document.save(content := io.BytesIO())
    return content.getvalue()


def _add_word_table(document: Any, table: Table, points: float, starts_page: bool) -> None:
    """Stars have columns of their own, so that the decimals line up."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
    from docx.shared import Pt

    widths = [Pt(_CHARACTER_WIDTH * points * length + _CELL_MARGINS) for length in _column_lengths(table)]
    if table.caption:
        caption = document.add_paragraph()
        caption.add_run(table.caption).bold = True
        caption.paragraph_format.keep_with_next = True
        caption.paragraph_format.page_break_before = starts_page
    grid = document.add_table(0, 0)
    grid.autofit = False
    sides = "".join(f'<w:{side} w:w="50" w:type="dxa"/>' for side in ("left", "right"))
    grid._tbl.tblPr.insert(len(grid._tbl.tblPr) - 1, _element("tblCellMar", sides))  # The look must stay last.
    for width in widths:
        grid.add_column(width)
    names = grid.add_row().cells
    heads = grid.add_row().cells
    for place, name in enumerate(table.models):
        _word_cell(names[3 * place + 1].merge(names[3 * place + 3]), name, Align.CENTER).bold = True
        _word_cell(heads[3 * place + 1], table.heads[0], Align.RIGHT)
        _word_cell(heads[3 * place + 3], table.heads[1], Align.RIGHT)
    _rule(grid.rows[0].cells, "top", 10)
    for title, rows in table.sections.items():
        cells = grid.add_row().cells
        _word_cell(cells[0].merge(cells[-1]), title, Align.LEFT).italic = True
        cells[0].paragraphs[0].paragraph_format.keep_with_next = True
        _rule(cells[:1], "top", 4)
        for row in rows:
            cells = grid.add_row().cells
            _word_cell(cells[0], row.label, Align.LEFT)
            cells[0].paragraphs[0].paragraph_format.left_indent = Pt(8)
            for place, (estimate, stars, spread) in enumerate(row.texts()):
                _word_cell(cells[3 * place + 1], estimate, Align.RIGHT)
                _word_cell(cells[3 * place + 2], stars, Align.LEFT)
                cells[3 * place + 2].paragraphs[0].paragraph_format.left_indent = Pt(-2)
                _word_cell(cells[3 * place + 3], spread, Align.RIGHT)
    _rule(grid.rows[-1].cells, "bottom", 10)


def as_workbook(table: Table, sheet_name: str = "Models") -> bytes:
    """Numbers keep their full precision, and stars and brackets are part of their format."""
    try:
        import openpyxl
        from openpyxl.styles import Alignment, Border, Font, Side
    except ImportError:
        raise _missing("openpyxl", "Excel tables") from None
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = sheet_name
    book.properties.creator = "jaxpl"  # So that a later table may replace it.
    heads = table.number_heads or [
        table.heads[0],
        *([f"{table.heads[1]}, {end}" for end in ("low", "high")] if table.has_intervals else table.heads[1:]),
    ]
    last = 1 + len(heads) * len(table.models)

    def text(row: int, column: int, value: str, **font: bool) -> Any:
        cell = sheet.cell(row, column, value)
        cell.data_type = "s"  # Or a label that begins with = would be a formula.
        cell.quotePrefix = True
        cell.font = Font(name="Calibri", **font)
        return cell

    def numbers(row: int, column: int, entry: Cell) -> None:
        if entry.text is not None:
            text(row, column, entry.text).alignment = Alignment("right")
        if entry.n_rows is not None:
            sheet.cell(row, column, entry.n_rows).number_format = "#,##0"
            column += 1
        plain = "#,##0" + ("." + "0" * min(entry.decimals, MOST_DECIMALS)) * bool(entry.decimals)
        starred = plain + (f'"{entry.stars}"' if entry.stars else "") + "_*" * (3 - len(entry.stars))
        formats = [starred, *([plain] * 2 if table.has_intervals else [f"({plain})"])]
        for offset, (value, form) in enumerate(zip((entry.estimate, *entry.spread), formats, strict=False)):
            if math.isfinite(value):
                sheet.cell(row, column + offset, value).number_format = (
                    form.replace(plain, "0.00E+00") if entry.needs_exponent(value) else form
                )

    def rule(row: int) -> None:
        for column in range(1, last + 1):
            sheet.cell(row, column).border = Border(top=Side("thin"))

    if table.caption:
        text(1, 1, table.caption, bold=True)
    row = 1 + bool(table.caption)
    rule(row)
    starts = range(2, last + 1, len(heads))
    for start, name in zip(starts, table.models, strict=True):
        text(row, start, name, bold=True).alignment = Alignment("center")
        sheet.merge_cells(None, row, start, row, start + len(heads) - 1)
        for offset, head in enumerate(heads):
            cell = text(row + 1, start + offset, head)
            cell.alignment = Alignment("right")
            sheet.column_dimensions[cell.column_letter].width = max(len(head), 11) + 1
    row += 2
    sheet.freeze_panes = f"B{row}"
    for title, rows in table.sections.items():
        rule(row)
        text(row, 1, title, italic=True)
        for row, line in enumerate(rows, row + 1):  # noqa: B020
            text(row, 1, line.label).alignment = Alignment(indent=1)
            for start, entry in zip(starts, line.cells, strict=True):
                if entry is not None:
                    numbers(row, start, entry)
        row += 1
    rule(row)
    width = _column_lengths(table)[0] + 2
    sheet.column_dimensions["A"].width = width
    text(row, 1, table.note).alignment = Alignment(wrap_text=True, vertical="top")
    sheet.merge_cells(None, row, 1, row, last)
    sheet.row_dimensions[row].height = 15 * (1 + len(table.note) // (width + 11 * (last - 1)))
    book.save(content := io.BytesIO())
    return content.getvalue()
