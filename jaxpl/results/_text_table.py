"""A table of text cells, laid out as text and as HTML."""

import html
from typing import NamedTuple


class TextTable(NamedTuple):
    title: str
    columns: list[tuple[str, list[str]]]
    n_labels: int  # Leading columns that are aligned left.

    def text(self) -> str:
        padded = []
        for i, (head, cells) in enumerate(self.columns):
            width = max(map(len, [head, *cells]))
            padded.append([cell.ljust(width) if i < self.n_labels else cell.rjust(width) for cell in (head, *cells)])
        return "\n".join([self.title, *(" " + "  ".join(row).rstrip() for row in zip(*padded, strict=True))])

    def html(self) -> str:
        def row(cells: tuple[str, ...], tag: str) -> str:
            sides = ("left" if i < self.n_labels else "right" for i in range(len(cells)))
            inner = (
                f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>'
                for c, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(inner)}</tr>"

        heads, columns = zip(*self.columns, strict=True)
        body = "".join(row(cells, "td") for cells in zip(*columns, strict=True))
        title = f"<p><b>{html.escape(self.title)}</b></p>"
        return f"{title}<table><thead>{row(heads, 'th')}</thead><tbody>{body}</tbody></table>"
