"""The page of a race: its summary, its profiles, the course on each problem, and how it was run."""

from functools import partial
from pathlib import Path

from jaxred.io.files import staged
from jaxred.report import races
from jaxred.report.page import _POLICY, _STYLE, _figures
from jaxred.tables import Table
from jaxred.verify.race_record import Race

# Each plot adds about 30 kB to the page, and half a second to writing it.
_MOST_PROBLEMS_DRAWN = 24


def _how_it_was_run(race: Race) -> Table:
    rows = [
        ("Budget of a run", ", ".join(f"{most:g} {cost}" for cost, most in race.budget.items())),
        ("Seed", str(race.seed)),
        ("Device", f"{race.device}, in {race.precision}"),
        ("Versions", ", ".join(f"{name} {version}" for name, version in race.versions.items())),
        *zip(race.methods, race.settings, strict=True),
    ]
    return Table(("Setting", "Value"), rows)


def _comparison(race: Race) -> list[str]:
    """The sections that need every method to have run from some start."""
    profiles = [
        partial(plot, race, by=by)
        for plot in (races.data_profile, races.performance_profile)
        for by in ("solves", "seconds")
    ]
    return [
        "<h2>Summary</h2>",
        race.summary().to_html(),
        "<h2>Profiles</h2>",
        "<p>A data profile is the share of runs that a method solves within a cost. A performance "
        "profile measures that cost against the least of any method on the same run.</p>",
        _figures(profiles),
    ]


def write_race_page(race: Race, path: Path) -> None:
    """Write one self-contained HTML page about a race that has just been run."""
    drawn = [name for name, runs in zip(race.problems, race.finished, strict=True) if runs.any()]
    bands = [partial(races.race_bands, race, problem=name, by="solves") for name in drawn]
    left_out = f"<p>The first {_MOST_PROBLEMS_DRAWN} of {len(drawn):,} problems are drawn.</p>"
    title = "A race of methods"
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title><style>{_STYLE}</style></head>",
        f"<body><h1>{title}</h1>",
        *(_comparison(race) if race.comparable else []),
        "<h2>Each problem</h2>",
        left_out if len(drawn) > _MOST_PROBLEMS_DRAWN else "",
        _figures(bands[:_MOST_PROBLEMS_DRAWN]),
        race.table().to_html(),
        "<h2>How it was run</h2>",
        _how_it_was_run(race).to_html(),
        "</body></html>\n",
    ]
    with staged(path) as scratch:
        scratch.write_text("\n".join(lines), encoding="utf-8")
