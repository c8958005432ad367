"""Names stay text in every format of a table."""

import csv
import io

from jaxred.tables import Table
from tests.support import shown_in_jupyter

TABLE = Table(("name", "error"), [("<b>$x_1$ & 5% | \\y", "-1.5e-03"), ("=1+1", "2")], ["a\nb"])


def test_latex():
    lines = TABLE.to_latex().splitlines()
    assert lines[0] == r"\begin{tabular}{lr}"
    assert lines[4] == (
        r"\textless{}b\textgreater{}\$x\_1\$ \& 5\% \textbar{} \textbackslash{}y & -1.5e-03 \\"
    )
    assert lines[-2] == r"\end{tabular}"  # the note's line break does not end its comment


def test_markdown():
    assert TABLE.to_markdown().splitlines()[1:3] == [
        "| --- | ---: |",
        r"| \<b\>\$x\_1\$ \& 5% \| \\y | -1.5e-03 |",
    ]


def test_a_spreadsheet_gets_numbers_and_no_formula():
    assert [*csv.reader(io.StringIO(TABLE.to_csv()))][1:] == [[*TABLE.rows[0]], ["'=1+1", "2"]]


def test_jupyter_shows_the_names_as_they_are():
    assert shown_in_jupyter(TABLE)[:6] == [*TABLE.header, *TABLE.rows[0], *TABLE.rows[1]]


def test_a_result_shows_its_error(result):
    assert f"{result.relative_h2_error:.3g}" in shown_in_jupyter(result)
