"""One self-contained HTML page. It has no script, and all text from the user is escaped."""

import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jaxred.errors import listing, printable
from jaxred.io.conversions import cluster_members
from jaxred.io.files import PathLike, check_destination, staged
from jaxred.pipeline.result import Result
from jaxred.report import charts, drawing, words

if TYPE_CHECKING:
    from jaxred.verify.derivatives import DerivativeReport
    from jaxred.verify.lipschitz import LipschitzAudit

_MOST_CHANNELS = 6
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.verdict { font-size: 1.2rem; padding: .8rem 1rem; background: #eef6fb;
           border-left: 5px solid #0072b2 }
.verdict.bad { background: #fdf0e8; border-color: #d55e00 }
.figures { display: grid; gap: 1rem;
           grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)) }
figure { margin: 0; max-width: 32rem } svg { width: 100%; height: auto }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1rem 0 }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0;
         overflow-wrap: break-word }
td:last-child { overflow-wrap: anywhere }
"""


def _text(text: str) -> str:
    return escape(printable(text))


def _figures(plots: Iterable[Callable[..., Any]], height: float = 3.6) -> str:
    parts = []
    for plot in plots:
        figure, buffer = Figure((5.2, height), layout="constrained"), io.StringIO()
        settings: Any = {"svg.fonttype": "none", "text.usetex": False}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            # The browser draws the text with its own fonts.
            warnings.filterwarnings(
                "ignore", "Glyph .* missing|Matplotlib currently does not support"
            )
            title = plot(ax=figure.subplots()).get_title()
            figure.savefig(
                buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
            )
        svg = buffer.getvalue()
        parts.append(
            f'<figure role="img" aria-label="{_text(title)}">{svg[svg.index("<svg") :]}</figure>'
        )
    return f'<div class="figures">{"".join(parts)}</div>'


def _table(rows: Sequence[Sequence[str]], *, header: bool) -> str:
    def cell(i: int, j: int, text: str) -> str:
        tag = "th" if (i == 0 if header else j == 0) else "td"
        return f"<{tag}>{_text(text)}</{tag}>"

    lines = ("".join(cell(i, j, text) for j, text in enumerate(row)) for i, row in enumerate(rows))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{_text(item)}</li>" for item in items) + "</ul>"


def _verdict(text: str, good: bool) -> str:
    return f'<p class="verdict{"" if good else " bad"}">{_text(text)}</p>'


def _result_sections(result: Result) -> list[str]:
    A, B, C = result.surrogate
    gains = C @ np.linalg.solve(-A, B)
    strongest = np.argsort(-gains, axis=None, kind="stable")[:_MOST_CHANNELS]
    channels = sorted(divmod(int(k), gains.shape[1])[::-1] for k in strongest)
    caption = "The full system is drawn from its surrogate."
    if result.shift:
        caption += f" All three systems are shifted by {result.shift:.3g}."
    if gains.size > len(channels):
        caption += f" Steps are shown for the {len(channels)} strongest of {gains.size} channels."
    names = result.cluster_names
    clusters = [("State", "Label", "Nodes", "Members")] + [
        (str(i), name, f"{len(nodes):,}", listing(nodes, 12))
        for i, (name, nodes) in enumerate(zip(names, cluster_members(result), strict=True))
    ]
    dropped = [f"{names[j]} \u2192 {names[i]}" for j, i in result.dropped_edges]
    return [
        _verdict(words.verdict(result), result.status.success and result.relative_h2_error <= 0.1),
        _table(words.facts(result), header=False),
        _list(result.notes),
        "<h2>The network, before and after</h2>",
        _figures([partial(drawing.network, result, initial=x) for x in (True, False)], 4.8),
        f"<p>Driven to zero: {_text(listing(dropped, 40))}.</p>" if dropped else "",
        "<h2>Convergence and responses</h2>",
        f"<p>{caption}</p>",
        _figures(
            [
                partial(charts.convergence, result),
                partial(charts.frequency_response, result),
                *(partial(charts.step_response, result, input=j, output=i) for j, i in channels),
            ]
        ),
        "<h2>Clusters</h2>",
        _table(clusters, header=True),
    ]


def write_report(
    result: Result | None,
    path: PathLike,
    *,
    derivatives: "DerivativeReport | None" = None,
    audit: "LipschitzAudit | None" = None,
    title: str = "Reduced network",
) -> None:
    """Write a page about a result, a derivative check, a Lipschitz audit, or several of them."""
    check_destination(Path(path))
    sections = [] if result is None else _result_sections(result)
    if derivatives is not None:
        sections += [
            "<h2>Derivatives</h2>",
            _verdict(words.derivative_verdict(derivatives), derivatives.passed),
            _table(words.derivative_table(derivatives), header=True),
        ]
    if audit is not None:
        plots = [partial(charts.lipschitz, audit, block=block) for block in "ABC"]
        sections += ["<h2>Lipschitz audit</h2>", _list(audit.findings()), _figures(plots)]
    page = "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{_text(title)}</title><style>{_STYLE}</style></head>",
            f"<body><h1>{_text(title)}</h1>",
            *sections,
            "</body></html>\n",
        ]
    )
    with staged(Path(path)) as scratch:
        scratch.write_text(page, encoding="utf-8")
