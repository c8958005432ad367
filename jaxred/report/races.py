"""Plots of a race between methods."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxred.report.style import axes_or_new, finish, literal

if TYPE_CHECKING:
    from jaxred.verify.race_record import Race


def _style(index: int, method: str) -> dict[str, str]:
    """The colours repeat after ten."""
    dashes = ("-", "--", ":", "-.")[index // 10 % 4]
    return {"drawstyle": "steps-post", "linestyle": dashes, "label": literal(method)}


def race_bands(
    race: "Race", ax: Any = None, *, problem: str | None = None, by: str = "seconds"
) -> Any:
    """The median error over the starts and its quartiles, by seconds, solves or iterations."""
    ax, problem = axes_or_new(ax), race.problems[0] if problem is None else problem
    for k, method in enumerate(race.methods):
        costs, (low, middle, high) = race.band(problem, method, by)
        (line,) = ax.loglog(costs + (by == "iterations"), middle, **_style(k, method))
        ax.fill_between(
            line.get_xdata(), low, high, step="post", color=line.get_color(), alpha=0.15
        )
    return finish(ax, problem, "iterations + 1" if by == "iterations" else by, "relative H2 error")


def performance_profile(
    race: "Race", ax: Any = None, *, by: str = "seconds", tolerance: float = 0.01
) -> Any:
    """For each method, the share of runs that it solves within a factor of the best method."""
    ax, (ratios, shares) = axes_or_new(ax), race.profile(by, tolerance)
    for k, share in enumerate(shares):
        points = np.append(ratios, 2 * ratios[-1]), np.append(share, share[-1])
        ax.semilogx(*points, **_style(k, race.methods[k]))
    ax.set_ylim(-0.02, 1.02)
    return finish(ax, "Performance profile", f"{by}, over the least", "share of runs solved")
