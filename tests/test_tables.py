"""Names stay text in every format of a table."""

import csv
import io
from html.parser import HTMLParser

import jaxred
from jaxred.tables import Table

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


def texts(shown):
    found, parser = [], HTMLParser()
    parser.handle_data = found.append
    parser.feed(shown._repr_html_())
    return found


def test_jupyter_shows_the_names_as_they_are():
    assert texts(TABLE)[:6] == [*TABLE.header, *TABLE.rows[0], *TABLE.rows[1]]


def test_a_result_shows_its_error(result):
    assert f"{result.relative_h2_error:.3g}" in texts(result)


def test_a_run_and_the_checks_show_their_figures(problem):
    run = jaxred.solve(problem, jaxred.Palm(), iterations=13)
    assert f"{run.relative_h2_error:.4g}" in texts(run)
    report, audit = jaxred.check_derivatives(problem), jaxred.audit_lipschitz(problem, 1)
    assert {*report.table().rows[0]} <= {*texts(report)}
    failures = sum(not entry.holds for entry in audit.entries if entry.block == "A")
    assert texts(audit)[4:6] == ["A", f"{failures} of 2"]
