"""A small table of text, written for a terminal, Jupyter, Markdown, LaTeX or a spreadsheet.

Results, runs, races and the reports of the checks all describe themselves with a `Table`. Its cells
may hold users' names, so every format escapes whatever it would otherwise interpret.
"""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from jaxred.errors import printable
from jaxred.text import aligned

# A number, perhaps followed by a percent sign or by two more in brackets.
_NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
_FIGURE = re.compile(rf"{_NUMBER}%?(?: \[{_NUMBER}, {_NUMBER}\])?")

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, these would be read as part of the line break before it.
        "[": "{[}",
        "*": "{*}",
    }
)


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text under a header. Print it, or show it in Jupyter, or ask for another format.

    Attributes:
        header: the name of each column.
        rows: the cells of each row.
        notes: sentences that belong under the table.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def _lines(self) -> list[list[str]]:
        """The header and then the rows, without control characters."""
        return [[printable(cell) for cell in row] for row in (self.header, *self.rows)]

    def _numeric_columns(self) -> list[bool]:
        """Which columns have figures, and so are aligned to the right. The first names the row."""
        return [
            k > 0 and any(_FIGURE.fullmatch(row[k]) for row in self.rows)
            for k in range(len(self.header))
        ]

    def __repr__(self) -> str:
        return "\n".join([*aligned(self._lines()), *map(printable, self.notes)])

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """A `<table>` with its notes. Its classes stop Jupyter from reading dollar signs as TeX."""

        def row(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        header, *rows = self._lines()
        body = "".join(row("td", cells) for cells in rows)
        notes = "".join(f"<p>{escape(printable(note))}</p>" for note in self.notes)
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>{notes}</div>"
        )

    def to_markdown(self) -> str:
        """A table in GitHub's Markdown, followed by the notes."""
        header, *rows = ([_for_markdown(cell) for cell in line] for line in self._lines())
        rule = ["---:" if numeric else "---" for numeric in self._numeric_columns()]
        table = "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *rows))
        return table + "".join(f"\n{_for_markdown(printable(note))}\n" for note in self.notes)

    def to_latex(self) -> str:
        """A `tabular` that needs no package. The notes follow as comments, for its caption."""
        header, *rows = (" & ".join(map(_for_latex, line)) + r" \\" for line in self._lines())
        columns = "".join("r" if numeric else "l" for numeric in self._numeric_columns())
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        lines += [r"\end{tabular}", *(f"% {printable(note)}" for note in self.notes)]
        return "\n".join(lines) + "\n"

    def to_csv(self) -> str:
        """The header and the rows, as comma-separated values. The notes are left out."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows(map(for_spreadsheet, line) for line in self._lines())
        return text.getvalue()


def _for_markdown(text: str) -> str:
    return text if _FIGURE.fullmatch(text) else re.sub(r"[\\`*_\[\]<>|$~&]", r"\\\g<0>", text)


def _for_latex(text: str) -> str:
    # Two hyphens or quotes in a row would be joined into one sign.
    return re.sub(r"([-`'])(?=\1)|([!?])(?=`)", r"\g<0>{}", text.translate(_LATEX))


def for_spreadsheet(text: str) -> str:
    """With an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and text != "-"
    return "'" + text if is_formula and not _FIGURE.fullmatch(text) else text
