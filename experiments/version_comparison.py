"""This code beside an earlier commit of it, in one run. It needs git and a clone."""

import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import networks
import scipy.io
from common import arguments, publish, timed_process, timed_reduction, title

args = arguments(
    __doc__,
    commit={"default": "5604463", "help": "by default version 0.1"},
    all={"action": "store_true", "help": "also the rows that take that version minutes"},
)
HERE = Path(__file__).resolve().parent
REPEATS = 3


def whole_process(name: str, versions: list[Path], repeats: int) -> list[Any]:
    """Median times, with the versions taking turns."""
    runs = [[timed_reduction(name, source=x) for x in versions] for _ in range(repeats)]
    then, now = (statistics.median(run[k][1].seconds for run in runs) for k in (0, 1))
    errors = [result.relative_h2_error for result, _ in runs[0]]
    return [title(name), then, now, now / then, runs[0][1][1].gigabytes, *errors]


def task(label: str, kind: str, name: str, versions: list[Path]) -> list[Any]:
    costs = [timed_process(str(HERE / "version_worker.py"), kind, name, source=x) for x in versions]
    then, now = (float(cost.output) for cost in costs)
    return [label, then, now, now / then, costs[1].gigabytes, None, None]


with tempfile.TemporaryDirectory() as folder:

    def saved(name: str, variables: networks.Variables) -> str:
        scipy.io.savemat(path := f"{folder}/{name}.mat", variables)
        return path

    git = ["git", "-C", HERE.parent, "archive", args.commit, "jaxred"]
    subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(git), check=True)
    both = [Path(folder), HERE.parent]
    if args.quick:
        rows = [task("prepare a star", "prepare", saved("star", networks.star(300)), both)]
    else:
        rows = [whole_process(name, both, REPEATS) for name in ["heat:100", *args.files]]
        ports = saved("ports", networks.many_ports(16, 30))
        star = saved("star", networks.star(100_000))
        rows += [
            task("an iteration of Algorithm 1 on heat:100", "palm", "heat:100", both),
            task("an iteration at order 256, 30 by 30 ports", "gauss-newton", ports, both),
            task("prepare a star of 100,000", "prepare", star, both),
        ]
        for n in [5000, 50_000] if args.all else [5000]:
            graph = saved("graph", networks.scale_free(n))
            rows.append(task(f"prepare a scale-free graph of {n:,}", "prepare", graph, both))
        if args.all:
            rows.append(whole_process("advection:1000", both, 1))
header = ["Task", "Seconds then", "Seconds now", "Ratio", "GB now", "Error then", "Error now"]
publish(args.out, "version_comparison", header, rows)
