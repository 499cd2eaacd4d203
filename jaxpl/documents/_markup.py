"""A table as LaTeX, HTML and plain text."""

import html
import textwrap

from jaxpl.documents._table import Table

_IN_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "%_&#${}"}
    | {"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}", "\\": r"\textbackslash{}"}
    | {"^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "`": r"\textasciigrave{}", '"': r"\texttt{\char34}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "-": "-{}"}  # These would join what comes before them, or each other.
    | {"\N{MINUS SIGN}": "$-$", "\N{MULTIPLICATION SIGN}": r"$\times$", "²": r"$^2$", "≤": r"$\leq$", "≥": r"$\geq$"}
)


def latex_text(text: str) -> str:
    return text.translate(_IN_LATEX)


def as_latex(table: Table) -> str:
    """It needs the packages booktabs and graphicx, and shrinks if it is wider than the line."""
    count = len(table.models)

    def line(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    def entry(estimate: str, stars: str, spread: str) -> str:
        raised = rf"\rlap{{$^{{{stars}}}$}}" if stars else ""
        return f"{latex_text(estimate)}{raised} & {latex_text(spread)}"

    lines = [
        r"% Needs \usepackage{booktabs,graphicx}",
        r"\begin{table}[htbp]",
        r"\centering",
        *([rf"\caption{{{latex_text(table.caption)}}}"] if table.caption else []),
        *([rf"\label{{{table.label}}}"] if table.label else []),
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        r"\begin{tabular}{l" + r"r@{\hspace{1.6em}}r" * count + "}",
        r"\toprule",
        line("", *(rf"\multicolumn{{2}}{{c}}{{{latex_text(name)}}}" for name in table.models)),
        " ".join(rf"\cmidrule(lr){{{2 * place + 2}-{2 * place + 3}}}" for place in range(count)),
        line("", *map(latex_text, table.heads * count)),
    ]
    for title, rows in table.sections.items():
        lines += [r"\midrule", line(rf"\multicolumn{{{2 * count + 1}}}{{l}}{{\textit{{{latex_text(title)}}}}}")]
        lines += [line(rf"\quad {latex_text(row.label)}", *(entry(*parts) for parts in row.texts())) for row in rows]
    lines += [r"\bottomrule", r"\end{tabular}}"]
    lines += [rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {latex_text(table.note)}}}"] if table.note else []
    return "\n".join([*lines, r"\end{table}", ""])


def as_html(table: Table) -> str:
    """A fragment with its styles inline, in ASCII so that it needs no declared encoding."""
    count = len(table.models)
    rule = "border-top:1px solid;"

    def cell(text: str, style: str, tag: str = "td", span: int = 1, stars: str = "") -> str:
        raised = f'<span style="position:absolute">{stars}</span>' if stars else ""
        return f'<{tag} colspan="{span}" style="padding:2px 12px;{style}">{html.escape(text)}{raised}</{tag}>'

    def line(*cells: str) -> str:
        return f"<tr>{''.join(cells)}</tr>"

    right = "text-align:right;white-space:nowrap"
    lines = [
        '<table style="border-collapse:collapse;border-top:2px solid;font-variant-numeric:tabular-nums">',
        *([f'<caption style="text-align:left">{html.escape(table.caption)}</caption>'] if table.caption else []),
        "<thead>",
        line(cell("", ""), *(cell(name, "text-align:center", "th", 2) for name in table.models)),
        line(cell("", ""), *(cell(head, rule + right, "th") for head in table.heads * count)),
        "</thead><tbody>",
    ]
    for title, rows in table.sections.items():
        lines.append(line(cell(title, f"{rule}text-align:left;font-style:italic", span=2 * count + 1)))
        for row in rows:
            entries = (
                cell(estimate, right, stars=stars) + cell(spread, right) for estimate, stars, spread in row.texts()
            )
            lines.append(line(cell(row.label, "text-align:left;padding-left:24px"), *entries))
    note = cell(table.note, "border-top:2px solid;text-align:left;font-size:smaller;max-width:30em", span=2 * count + 1)
    lines += [f"</tbody><tfoot>{line(note)}</tfoot>", "</table>", ""]
    return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()


def as_text(table: Table) -> str:
    grid = [["", *(text for name in table.models for text in (f"{name}   ", ""))]]
    grid.append(["", *(f"{table.heads[0]}   ", table.heads[1]) * len(table.models)])
    for title, rows in table.sections.items():
        grid.append([title, *[""] * 2 * len(table.models)])
        for row in rows:
            entries = (text for estimate, stars, spread in row.texts() for text in (f"{estimate}{stars:3}", spread))
            grid.append([f"  {row.label}", *entries])
    first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
    lines = ["  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for label, *cells in grid]
    text = "\n".join(filter(None, [table.caption, *lines, "\n" + textwrap.fill(table.note, 110)]))
    return text.replace("\N{MINUS SIGN}", "-")
