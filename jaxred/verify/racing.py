"""Methods against each other, over problems and starts, with every iteration timed."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxred import limits
from jaxred.compiling import jit_once
from jaxred.errors import InputError, check_count, printable
from jaxred.io.files import PathLike
from jaxred.methods.compiled import begin, iterate_once
from jaxred.methods.problem import Problem
from jaxred.methods.solving import as_method
from jaxred.methods.status import Status
from jaxred.systems.model import Model
from jaxred.verify.race_record import Race, check_race_file

_random_start = jit_once(Problem.random_start)
# Where there is no terminal to redraw, the progress is written this often.
_SECONDS_BETWEEN_LINES = 10.0


def _named(things: Any, name: Any, what: str) -> dict[str, Any]:
    if not isinstance(things, Mapping):
        listed = list(things) if isinstance(things, list | tuple) else [things]
        names = [name(i, x) for i, x in enumerate(listed)]
        things = {f"{x} {i}" if names.count(x) > 1 else x: listed[i] for i, x in enumerate(names)}
    if not things:
        raise InputError(f"a race needs at least one of its {what}")
    return {str(key): thing for key, thing in things.items()}


def _timed(problem: Problem, method: Any, start: Model, iterations: int) -> np.ndarray:
    rows, seconds, carry = [], 0.0, None
    while carry is None or (len(rows) <= iterations and int(carry.status) == Status.RUNNING):
        began = time.perf_counter()
        carry = (
            begin(problem, method, start) if carry is None else iterate_once(problem, method, carry)
        )
        carry.status.block_until_ready()
        seconds += time.perf_counter() - began
        best = carry.best
        rows.append((*map(float, (best.f, best.error, carry.done, carry.iterate.solves)), seconds))
    return np.pad(rows, ((0, iterations + 1 - len(rows)), (0, 0)), "edge")


def race(
    problems: Problem | Sequence[Problem] | Mapping[str, Problem],
    methods: Any,
    starts: int | Sequence[Model] = 1,
    *,
    iterations: int = 100,
    seed: int = 0,
    progress: bool | Callable[[int, int], None] = True,
    save_to: PathLike | None = None,
) -> Race:
    """Run every method on every problem from the same starts.

    Ctrl-C ends the race, which then returns the runs that it has made. Every method runs from the
    first start before any runs from the second, so even a short race compares them.

    Args:
        problems, methods: one, a list, or a dict by name.
        starts: models, or how many: each problem's own, and then random feasible ones.
        iterations: the most that a run takes.
        seed: of the random starts.
        progress: whether to show a bar on standard error, or a function to call after each run
            with the number of runs made and the number in all.
        save_to: a .npz or .csv file that is rewritten after each run, in case the process is lost.
    """
    path = None if save_to is None else check_race_file(save_to)
    check_count("iterations", iterations, 0, limits.ITERATIONS)
    if not isinstance(starts, list | tuple):
        check_count("starts", starts, 1, limits.ITERATIONS)
    elif not starts or isinstance(starts, Model):
        raise InputError("starts must be a number, or a list of models")
    tracks = _named(problems, lambda i, _: f"problem {i}", "problems")
    runners = _named(methods, lambda _, x: as_method(x).name, "methods")
    runners = {name: jax.device_put(as_method(x)) for name, x in runners.items()}
    for problem in tracks.values():
        if not isinstance(problem, Problem):
            raise InputError(f"a race takes Problems from prepare, not {type(problem).__name__}")
        for method in runners.values():
            method.check(problem)
    points = [_starts(problem, starts, seed) for problem in tracks.values()]
    shape = len(tracks), len(runners), len(points[0])
    table, compiling = np.full((*shape, iterations + 1, 5), np.nan), np.full(shape[:2], np.nan)

    def so_far() -> Race:
        f, error, done, solves, seconds = np.moveaxis(table, -1, 0)
        done, solves = (np.nan_to_num(x).astype(int) for x in (done, solves))
        return Race(tuple(tracks), tuple(runners), f, error, done, solves, seconds, compiling)

    runs = [(p, m, start) for start, p, m in np.ndindex(shape[2], *shape[:2])]
    with suppress(KeyboardInterrupt), _bar(len(runs), progress is True) as bar:
        for count, (p, m, start) in enumerate(runs, 1):
            (track, problem), (name, method) = [*tracks.items()][p], [*runners.items()][m]
            bar.set_postfix_str(printable(f"{name} on {track}"), refresh=False)
            if start == 0:
                compiling[p, m] = _timed(problem, method, points[p][0], 1)[-1, -1]
            table[p, m, start] = _timed(problem, method, points[p][start], iterations)
            if path:
                so_far().save(path)
            bar.update()
            if callable(progress):
                progress(count, len(runs))
    if not so_far().finished.any():
        raise KeyboardInterrupt
    return so_far()


def _bar(runs: int, shown: bool) -> tqdm:
    interval = 0.1 if sys.stderr and sys.stderr.isatty() else _SECONDS_BETWEEN_LINES
    return tqdm(desc="race", total=runs, unit="run", disable=not shown, mininterval=interval)


def _starts(problem: Problem, starts: Any, seed: int) -> list[Model]:
    objective: Any = problem.objective
    if not isinstance(starts, list | tuple):
        keys = jax.random.split(jax.random.key(seed), starts)[1:]
        starts = [problem.start, *(_random_start(problem, key) for key in keys)]
    points = [objective.checked(start) for start in starts]
    if any(x.A.shape != problem.start.A.shape for x in points):
        raise InputError(f"every start must have the problem's {len(problem.start.A)} states")
    return points
