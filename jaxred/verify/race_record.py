"""What a race found: its arrays, their summaries, and its files."""

import csv
import json
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from jaxred.errors import InputError, check_choice, check_number, printable
from jaxred.io.files import PathLike, check_destination, read_bytes, reading, staged, suffix_of
from jaxred.io.matrices.archives import read_npz
from jaxred.text import aligned

_COSTS = ("iterations", "solves", "seconds")
_QUARTILES = (0.25, 0.5, 0.75)
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Race:
    """Each array is indexed by problem, method, start and iteration, from iteration 0.

    After a run has stopped, its entries repeat. A run that an interruption left undone has NaN
    for its loss, error and seconds, and summaries leave it out. Print a race for a table.

    Attributes:
        f, error: the loss and the H2 error of the best feasible iterate so far.
        solves: the Sylvester solves so far.
        seconds: the wall time so far, read after every iteration, without compilation.
        compile_seconds: that, by problem and method.
    """

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    f: np.ndarray
    error: np.ndarray
    iterations: np.ndarray
    solves: np.ndarray
    seconds: np.ndarray
    compile_seconds: np.ndarray

    @property
    def finished(self) -> np.ndarray:
        """Which runs were made, by problem, method and start."""
        return ~np.isnan(self.seconds[..., 0])

    @property
    def interrupted(self) -> bool:
        return not self.finished.all()

    def _cost(self, by: str) -> np.ndarray:
        check_choice("by", by, _COSTS)
        return np.asarray(getattr(self, by), float)

    def band(self, problem: str, method: str, by: str = "seconds") -> tuple[np.ndarray, np.ndarray]:
        """Costs, and at each the three quartiles of the error over the starts."""
        check_choice("problem", problem, self.problems)
        check_choice("method", method, self.methods)
        at = self.problems.index(problem), self.methods.index(method)
        costs, errors = (x[at][self.finished[at]] for x in (self._cost(by), self.error))
        if not len(costs):
            return np.zeros(0), np.zeros((3, 0))
        grid = np.unique(costs[costs >= costs[:, 0].max()])
        reached = [
            e[np.searchsorted(c, grid, "right") - 1] for c, e in zip(costs, errors, strict=True)
        ]
        return grid, np.quantile(reached, _QUARTILES, axis=0)

    def profile(
        self, by: str = "seconds", tolerance: float = 0.01
    ) -> tuple[np.ndarray, np.ndarray]:
        """Dolan and More's profile: ratios, and for each method the share of runs within each.

        A run is solved once it has made all but `tolerance` of the largest fall in f that any
        method made from its start. Its ratio is its cost by then, over the least such cost.
        """
        check_number("tolerance", tolerance, 0, 1)
        # Only the starts from which every method has run can compare them.
        shared = self.finished.all(1)
        if not shared.any():
            raise InputError("the race was interrupted before all its methods had run from a start")
        f, cost = (np.moveaxis(x, 1, 2)[shared] for x in (self.f, self._cost(by)))
        first, least = f[..., :1].max(1, keepdims=True), f.min((1, 2), keepdims=True)
        costs = np.where(least + tolerance * (first - least) >= f, cost, np.inf).min(2)
        fastest = costs.min(1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(costs == fastest, 1.0, costs / fastest)
        grid = np.unique(ratios[ratios < np.inf])
        return grid, (ratios[..., None] <= grid).mean(0)

    def __repr__(self) -> str:
        def spread(values: np.ndarray) -> str:
            low, middle, high = (f"{x:.4g}" for x in np.quantile(values, _QUARTILES))
            return middle if len(values) == 1 else f"{middle} [{low}, {high}]"

        rows = [["problem", "method", "starts", "error", "solves", "seconds", "to compile"]]
        for at in np.ndindex(self.compile_seconds.shape):
            names, done = (self.problems[at[0]], self.methods[at[1]]), self.finished[at]
            cells = ["-"] * 4
            if done.any():
                ends = (spread(x[at][done, -1]) for x in (self.error, self.solves, self.seconds))
                cells = [*ends, f"{self.compile_seconds[at]:.3g}"]
            rows.append([*map(printable, names), str(done.sum()), *cells])
        notes = ["Each is the median at the end of a run, with the quartiles over the starts."]
        if self.interrupted:
            notes.append(f"Interrupted after {self.finished.sum()} of {self.finished.size} runs.")
        return "\n".join(aligned(rows) + notes)

    def save(self, path: PathLike) -> None:
        """To a .npz file, which `Race.load` reads back, or to a .csv file as by `to_csv`."""
        path = check_race_file(path)
        if suffix_of(path) == ".csv":
            return self.to_csv(path)
        header = json.dumps([_FORMAT_VERSION, self.problems, self.methods])
        arrays = {x.name: getattr(self, x.name) for x in fields(self)[2:]}
        with staged(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, jaxred_race=header, **arrays)

    @staticmethod
    def load(path: PathLike) -> "Race":
        with reading(Path(path), "a race saved by jaxred as .npz"):
            arrays = read_npz(read_bytes(Path(path)), lambda _: True)
            version, problems, methods = json.loads(arrays.pop("jaxred_race").item())
            if version > _FORMAT_VERSION:
                raise InputError(f"{path} was saved by a later jaxred; upgrade to read it")
            return Race(tuple(problems), tuple(methods), **arrays)

    def to_csv(self, path: PathLike) -> None:
        """One row for each iteration of each run. A name that looks like a formula gets a '."""
        check_destination(Path(path))
        columns = ("f", "error", "solves", "seconds")
        with staged(Path(path)) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(
                ["problem", "method", "start", "iteration", *columns, "compile_seconds"]
            )
            for p, m, start in np.argwhere(self.finished):
                run = *map(_as_text, (self.problems[p], self.methods[m])), start
                for k in range(self.iterations[p, m, start, -1] + 1):
                    values = (getattr(self, name)[p, m, start, k] for name in columns)
                    writer.writerow([*run, k, *values, self.compile_seconds[p, m]])


def _as_text(name: str) -> str:
    return "'" * name.lstrip().startswith(("=", "+", "-", "@")) + name


def check_race_file(path: PathLike) -> Path:
    path = Path(path)
    if path.suffix.lower() not in (".npz", ".csv"):
        raise InputError(f"a race is saved as .npz or .csv, and {path} is neither")
    check_destination(path)
    return path
