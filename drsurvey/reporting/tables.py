"""Tables and notes of plain strings, laid out as text, HTML or LaTeX."""

import csv
import io
from collections.abc import Iterable, Sequence

from statsmodels.iolib import summary
from statsmodels.iolib.table import Cell, SimpleTable

from drsurvey.checks import check_count
from drsurvey.reporting.markup import one_line, shown_width, to_html, to_latex, wrap_text

_USUAL_WIDTH, _WIDTH = 80, 100
_GAP = "  "
_LATEX_WIDTH = 76  # characters of small type in the text block of an article
_LATEX_ROWS = 36  # a tabular cannot break across pages


def _cell_texts(table: SimpleTable) -> list[list[str]]:
    rows = [[one_line(str(c.data if isinstance(c, Cell) else c)) for c in row] for row in table]
    longest = max(map(len, rows), default=0)
    return [row + [""] * (longest - len(row)) for row in rows]


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


class TextTable(SimpleTable):
    """A statsmodels table that wraps long cells and escapes the user's text.

    With a header, the columns after the first hold numbers and are aligned to the right.
    """

    def __init__(
        self, rows: Sequence[Sequence[str]], header: Sequence[str] = (), title: str = ""
    ) -> None:
        self._headed = bool(header)
        lines = [[one_line(cell) for cell in row] for row in (header, *rows) if row]
        super().__init__(lines, title=one_line(title))

    @property
    def _lines(self) -> list[list[str]]:
        # Read afresh, since statsmodels' methods insert rows and cells.
        return _cell_texts(self)

    def _widths(self, room: int) -> list[int]:
        """Each column's width, after taking from the widest until all fit."""
        widths = [max(1, *map(shown_width, column)) for column in zip(*self._lines, strict=True)]
        widths = [min(width, room) for width in widths]
        while sum(widths) + len(_GAP) * (len(widths) - 1) > room:
            widths[widths.index(max(widths))] -= 1
        return widths

    def _is_number(self, column: int) -> bool:
        return self._headed and column > 0

    def _natural_width(self) -> int:
        widths = self._widths(_WIDTH if self._headed else _USUAL_WIDTH)
        return max(sum(widths) + len(_GAP) * (len(widths) - 1), _USUAL_WIDTH)

    def as_text(self, width: int | None = None) -> str:
        """The table in at most 100 columns."""
        width = check_count("width", width or self._natural_width(), 3 * len(self._lines[0]))
        widths = self._widths(width)
        spare = width - sum(widths) - len(_GAP) * (len(widths) - 1)
        for j in range(min(spare, 8 * (len(widths) - 1)) if self._headed else 0):
            widths[-1 - j % (len(widths) - 1)] += 1
        lines = [*(wrap_text(self.title, width) if self.title else []), "=" * width]
        for i, row in enumerate(self._lines):
            cells = [wrap_text(cell, w) for cell, w in zip(row, widths, strict=True)]
            for k in range(max(map(len, cells))):
                parts = []
                for j, cell in enumerate(cells):
                    text = cell[k] if k < len(cell) else ""
                    padding = " " * (widths[j] - shown_width(text))
                    parts.append(padding + text if self._is_number(j) else text + padding)
                lines.append(_GAP.join(parts).rstrip())
            if i == 0 and self._headed:
                lines.append("-" * width)
        return "\n".join(lines)

    def as_html(self) -> str:
        """The table as an HTML element."""
        lines = ['<table class="simpletable" style="margin:0 0 1em;border-collapse:collapse">']
        if self.title:
            style = "caption-side:top;text-align:left;font-weight:bold;padding:.2em .6em"
            style += ";overflow-wrap:anywhere"
            lines.append(f'<caption style="{style}">{to_html(self.title)}</caption>')
        for i, row in enumerate(self._lines):
            heading, cells = i == 0 and self._headed, []
            for j, cell in enumerate(row):
                tag = "th" if heading or j == 0 else "td"
                style = "right;white-space:nowrap" if self._is_number(j) else "left"
                style += ";overflow-wrap:anywhere" if len(cell) > 40 else ""
                style += ";border-bottom:1px solid" if heading else ""
                cells.append(
                    f'<{tag} style="padding:.2em .6em;text-align:{style}">{to_html(cell)}</{tag}>'
                )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        """The table for LaTeX with the booktabs package."""
        columns = ""
        for j, (width, needed) in enumerate(
            zip(self._widths(_LATEX_WIDTH), self._widths(10**4), strict=True)
        ):
            wrapped = f"p{{{0.97 * width / _LATEX_WIDTH:.2f}\\linewidth}}"
            columns += "r" if self._is_number(j) else wrapped if width < needed else "l"
        ragged = r"\raggedright " if "p" in columns else ""
        rows = [
            " & ".join(
                ("" if self._is_number(j) else ragged) + to_latex(cell)
                for j, cell in enumerate(row)
            )
            + (r" \tabularnewline" if ragged else r" \\")
            for row in self._lines
        ]
        head = [rows.pop(0), r"\midrule"] if self._headed else []
        lines = [rf"\textbf{{{to_latex(self.title)}}}\par\nopagebreak\smallskip"] * bool(self.title)
        for start in range(0, len(rows), _LATEX_ROWS):
            lines += [rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\toprule", *head]
            lines += [*rows[start : start + _LATEX_ROWS], r"\bottomrule", r"\end{tabular}\par"]
        if center:
            lines = [r"\begin{center}\small", *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """The table's rows as comma-separated values."""
        return _csv(self._lines)

    def __repr__(self) -> str:
        return self.as_text()


class Summary(summary.Summary):
    """Tables followed by notes. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : list of statsmodels.iolib.table.SimpleTable
        The estimates come first.
    notes : list of str
    """

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables, self.notes = list(tables), [one_line(note) for note in notes]
        self.extra_txt: str | None = None

    def _tables(self) -> list[TextTable]:
        """The tables, with any that statsmodels' methods have added laid out as the rest."""
        tables = []
        for table in self.tables:
            if not isinstance(table, TextTable):
                rows, headed = _cell_texts(table), table[0].datatype == "header"
                table = TextTable(rows[headed:], rows[0] if headed else (), table.title or "")
            tables.append(table)
        return tables

    def _remarks(self) -> list[str]:
        numbered = [f"[{k}] {note}" for k, note in enumerate(self.notes, 1)]
        return numbered + (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """The summary in at most 100 columns."""
        width = max(table._natural_width() for table in self._tables())
        blocks = [table.as_text(width) for table in self._tables()]
        if remarks := self._remarks():
            wrapped = ("\n    ".join(wrap_text(remark, width - 4)) for remark in remarks)
            blocks.append("\n".join(["Notes", "=" * width, *wrapped]))
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        """The summary as an HTML element."""
        style = "max-width:50em;overflow-wrap:anywhere"
        notes = [f'<p style="{style}">{to_html(remark)}</p>' for remark in self._remarks()]
        tables = [table.as_html() for table in self._tables()]
        return "\n".join(["<div>", *tables, *notes, "</div>"])

    def as_latex(self) -> str:
        """The summary for LaTeX with the booktabs package."""
        blocks = [table.as_latex_tabular() for table in self._tables()]
        if remarks := self._remarks():
            notes = "".join(f"{to_latex(remark)}\\par\n" for remark in remarks)
            blocks.append(f"\\begin{{flushleft}}\\footnotesize\n{notes}\\end{{flushleft}}")
        return "\n".join(blocks)

    def as_csv(self) -> str:
        """The tables and notes as comma-separated values."""
        rows = [row for table in self._tables() for row in ([table.title], *table._lines, [])]
        return _csv(rows + [[remark] for remark in self._remarks()])

    def __repr__(self) -> str:
        return self.as_text()


class Printed:
    """Shows as its `_brief()`: text at a prompt, and HTML in a notebook."""

    def _brief(self) -> Summary | TextTable:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._brief().as_text()

    def _repr_html_(self) -> str:
        return self._brief().as_html()
