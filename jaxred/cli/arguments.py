"""The flags. This imports nothing heavy, so that --help is instant."""

import argparse
from typing import Any

from jaxred import __version__
from jaxred.cli.file_flags import add_output_flags, add_reading_flags

_EXIT = (
    "exit status: 0 a feasible model; 1 an infeasible one, a missed target or a wrong "
    "derivative; 2 bad input"
)


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name, help=summary, description=summary, epilog=_EXIT, allow_abbrev=False
    )
    parser.add_argument(
        "system",
        metavar="SYSTEM",
        help="a file, - for standard input, a Matrix Market folder, or an example: heat:K, "
        "cube:K, advection:K, stack:K, cooled:K",
    )
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object and nothing else"
    )
    return parser


def _add_problem(parser: argparse.ArgumentParser, *, search: bool) -> None:
    group = parser.add_argument_group("clusters (default: those in the file or the example)")
    choose = group.add_mutually_exclusive_group().add_argument
    choose("--clusters", metavar="FILE", help="labels, node-label pairs, or a table")
    choose("--cluster-attribute", metavar="NAME", help="a node attribute in a graph file")
    choose("--order", type=int, metavar="R", help="choose R clusters")
    if search:
        choose(
            "--target-error",
            type=float,
            metavar="E",
            help="find a small order whose relative error, by the loss, is E",
        )
    choose(
        "--keep", metavar="ID,ID", help="start from the Kron reduction to these nodes and the ports"
    )
    add = group.add_argument
    if search:
        add(
            "--max-order", type=int, default=64, metavar="R", help="for --target-error (default 64)"
        )
    add("--connected", action="store_true", help="choose connected clusters, and make no cycle")
    add("--cluster-column", metavar="COLUMN", help="of the labels in the cluster file")
    add("--node-column", metavar="COLUMN", help="of the nodes in the cluster file")
    add(
        "--partitioner",
        choices=["response", "metis"],
        default="response",
        help="how --order chooses (default response)",
    )
    add(
        "--start",
        metavar="kron|FILE",
        help="Kron reduction, a model to start from, or a result to resume",
    )
    add = parser.add_argument_group("the objective").add_argument
    add(
        "--shift",
        type=float,
        metavar="ALPHA",
        help="reduce A - ALPHA I, for a system that is not stable",
    )
    add("--exact", action="store_true", help="iterate on the full system, as the paper does")
    add("--tolerance", type=float, metavar="TOL", help="of the surrogate (default 1e-7)")
    add(
        "--solver",
        choices=["lu", "multigrid"],
        help="for shifted solves (default: by predicted fill)",
    )
    add = parser.add_argument_group("the paper's algorithm (palm)").add_argument
    add(
        "--step",
        metavar="RULE",
        help="paper (default), spectral, curvature, certified, certified-diagonal, adaptive, "
        "backtracking, barzilai-borwein, inertial or adam",
    )
    add("--constraints", choices=["box", "signs"], help="default box")
    for name, default in (
        ("c", "1.1"),
        ("c1", "1"),
        ("c2", "1"),
        ("epsilon", "1e-6"),
        ("gamma", "1e7"),
    ):
        add(f"--{name}", type=float, metavar="X", help=f"default {default}")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxred",
        description="Shrink a large stable positive network to a few clusters.",
        epilog="Try: jaxred reduce heat:100 --report plate.html",
    )
    parser.add_argument("--version", action="version", version=f"jaxred {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    reduce = _command(commands, "reduce", "reduce a system, and check the result")
    add_output_flags(reduce)
    add = reduce.add_argument
    add("--report", metavar="OUT.html", help="write a page with the verdict and plots")
    add(
        "--method",
        choices=["gauss-newton", "palm", "lbfgs", "ralm"],
        help="default gauss-newton, or palm if one of its flags is given",
    )
    add("--iterations", type=int, metavar="N", help="the most to take")
    add(
        "--backend",
        choices=["local", "petsc"],
        default="local",
        help="petsc spreads the system over the processes of mpiexec",
    )
    add("--seed", type=int, help="of the default method's restarts")
    add(
        "--structure",
        choices=["positive", "laplacian", "reciprocal", "stochastic"],
        help="keep zero row or column sums, an RC network, or a Markov chain",
    )
    add(
        "--loss",
        choices=["h2", "step", "levelled"],
        help="what to minimise (default: h2 if that leaves no other error large, else levelled)",
    )
    add("--window", metavar="T0,T1", help="the times over which the step response counts")
    add(
        "--track-states", action="store_const", const=True, help="make states follow their clusters"
    )
    add(
        "--state-weight",
        type=float,
        metavar="W",
        help="of tracked states against outputs (default 1)",
    )
    add(
        "--keep-edges",
        type=float,
        metavar="FRACTION",
        help="keep every edge above this share of its starting weight",
    )
    add("--match-gain", action="store_const", const=True, help="match the steady-state gain")
    _add_problem(reduce, search=True)

    verify = _command(commands, "verify", "check the derivatives and audit the Lipschitz steps")
    verify.add_argument(
        "--iterations", type=int, default=10, metavar="N", help="audit iterates 0 to N (default 10)"
    )
    verify.add_argument(
        "--report", metavar="OUT.html", help="write a page with the checks and plots"
    )
    _add_problem(verify, search=False)

    assess = _command(commands, "assess", "find the errors of any model against a system")
    add = assess.add_argument
    add("model", metavar="MODEL", help="a saved result, or a file of A, B, C and perhaps D and E")
    add("--window", metavar="T0,T1", help="the times over which the responses count")
    add("--shift", type=float, metavar="ALPHA", help="take the norms of A - ALPHA I")
    add("--tolerance", type=float, metavar="TOL", help="of the surrogate (default 1e-7)")
    add("--solver", choices=["lu", "multigrid"], help="for shifted solves")

    inspect = _command(commands, "inspect", "describe a system, and say what to run next")
    inspect.add_argument(
        "--cluster-attribute", metavar="NAME", help="a node attribute in a graph file"
    )
    for command in (reduce, assess, verify, inspect):
        add_reading_flags(command)
    return parser
