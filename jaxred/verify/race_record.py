"""What a race found: its arrays, and the tables, profiles and files that are made from them."""

import csv
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxred.errors import InputError, check_choice, check_number
from jaxred.io.files import PathLike, check_destination, reading, staged
from jaxred.tables import Table, for_spreadsheet
from jaxred.verify import profiles
from jaxred.verify.profiles import Profile
from jaxred.verify.race_files import check_race_file, read_fields, write_fields

_QUARTILES = (0.25, 0.5, 0.75)
_NOT_COUNTED = "not counted"
# An error that comes from f is noise below this, and may be zero. A geometric mean stops here.
_LEAST_ERROR = 1e-7


@dataclass(frozen=True, repr=False)
class Race:
    """Each array is indexed by problem, method, start and iteration, from iteration 0.

    After a run has stopped, its entries repeat. A run that an interruption left undone has NaN
    for its loss, error and seconds, and summaries leave it out. Print a race for its `table`.

    Attributes:
        problems: their names.
        methods: their names.
        f: the loss of the best feasible iterate so far.
        error: the relative H2 error of that iterate.
        iterations: the iterations so far.
        solves: the Sylvester solves so far. See `counted`.
        seconds: the wall time so far, without compilation. The clock is read after each burst of
            iterations, which share its time equally.
        compile_seconds: by problem and method. Problems that share a program compile it once.
        reference_errors: by problem, the least error that is known, or NaN.
        padded: the problems that ran with more states, ports or surrogate than their own.
        settings: each method, in words.
        budget: the most iterations, solves and seconds of a run, as far as they were given.
        seed: of the random starts.
        precision: "float64" or "float32".
        device: the kind that the race ran on.
        versions: of jaxred, Python and the libraries. A race saved by 0.3.0 has none of the
            fields from `reference_errors` on.
    """

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    f: np.ndarray
    error: np.ndarray
    iterations: np.ndarray
    solves: np.ndarray
    seconds: np.ndarray
    compile_seconds: np.ndarray
    reference_errors: np.ndarray | None = None
    padded: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()
    budget: dict[str, float] = field(default_factory=dict)
    seed: int | None = None
    precision: str | None = None
    device: str | None = None
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def finished(self) -> np.ndarray:
        """Which runs were made, by problem, method and start."""
        return ~np.isnan(self.seconds[..., 0])

    @property
    def interrupted(self) -> bool:
        return not self.finished.all()

    @property
    def comparable(self) -> bool:
        """Whether every method has run from some start, as summaries and profiles need."""
        return bool(self.finished.all(1).any())

    @property
    def counted(self) -> np.ndarray:
        """For each method, whether it counts its solves. If not, it solves nothing by solves."""
        first, last = self.solves[..., 0], self.solves[..., -1]
        iterated = self.seconds[..., -1] > self.seconds[..., 0]
        counts = np.where(iterated, last > first, first > 0)
        return counts.any((0, 2)) | ~self.finished.any((0, 2))

    @property
    def has_references(self) -> bool:
        """Whether every problem has a reference error."""
        return self.reference_errors is not None and bool(np.isfinite(self.reference_errors).all())

    def _cost(self, by: str) -> np.ndarray:
        solves = np.where(self.counted[:, None, None], self.solves, np.inf)
        costs = {"iterations": self.iterations, "solves": solves, "seconds": self.seconds}
        check_choice("by", by, costs)
        return np.asarray(costs[by], float)

    def _by_instance(self, values: np.ndarray) -> np.ndarray:
        """By instance and method, for the problems and starts from which every method has run."""
        if not self.comparable:
            raise InputError("the race was interrupted before all its methods had run from a start")
        return np.moveaxis(values, 1, 2)[self.finished.all(1)]

    def _references(self) -> np.ndarray:
        """The reference error of each instance."""
        if self.reference_errors is None or not self.has_references:
            raise InputError("only the problems of a suite have reference errors")
        by_run = np.broadcast_to(self.reference_errors[:, None, None], self.finished.shape)
        return self._by_instance(by_run)[:, 0]

    def _costs_to_solve(self, by: str, tolerance: float, against: str) -> np.ndarray:
        check_number("tolerance", tolerance, 0, 1)
        check_choice("against", against, ("race", "reference"))
        costs = self._by_instance(self._cost(by))
        if against == "race":
            return profiles.costs_to_solve(self._by_instance(self.f), costs, np.inf, tolerance)
        # A problem with a reference minimises f, which is affine in the squared error.
        squared = self._by_instance(self.error) ** 2
        return profiles.costs_to_solve(squared, costs, self._references() ** 2, tolerance)

    def band(self, problem: str, method: str, by: str = "seconds") -> tuple[np.ndarray, np.ndarray]:
        """Costs, and at each the three quartiles of the error over the starts.

        Args:
            problem: its name.
            method: its name.
            by: the cost: "iterations", "solves" or "seconds".
        """
        check_choice("problem", problem, self.problems)
        check_choice("method", method, self.methods)
        at = self.problems.index(problem), self.methods.index(method)
        costs, errors = (x[at][self.finished[at]] for x in (self._cost(by), self.error))
        if not (costs < np.inf).any():
            return np.zeros(0), np.zeros((3, 0))
        grid = np.unique(costs[costs >= costs[:, 0].max()])
        reached = [
            error[np.searchsorted(cost, grid, "right") - 1]
            for cost, error in zip(costs, errors, strict=True)
        ]
        return grid, np.quantile(reached, _QUARTILES, axis=0)

    def profile(
        self, by: str = "seconds", tolerance: float = 0.01, against: str = "race"
    ) -> Profile:
        """Dolan and More's performance profile: ratios, and each method's share solved within each.

        A run's ratio is its cost when it is solved, over the least such cost of any method from
        that start.

        Args:
            by: the cost: "iterations", "solves" or "seconds".
            tolerance: the share of the largest fall in the loss that a solved run may lack.
            against: "race" or "reference", as in `data_profile`.
        """
        return profiles.performance_profile(self._costs_to_solve(by, tolerance, against))

    def data_profile(
        self, by: str = "solves", tolerance: float = 0.01, against: str = "race"
    ) -> Profile:
        """More and Wild's data profile: costs, and each method's share of runs solved within each.

        Args:
            by: the cost: "iterations", "solves" or "seconds".
            tolerance: a run is solved once it has made all but this share of the largest fall in
                the loss from its start.
            against: "race" for the largest fall that any of these methods made. "reference" for
                the fall to the reference error, which makes separate races comparable.
        """
        return profiles.data_profile(self._costs_to_solve(by, tolerance, against))

    def table(self) -> Table:
        """One row for each problem and method, with the figures at the end of its runs."""

        def spread(values: np.ndarray) -> str:
            low, middle, high = (f"{x:.4g}" for x in np.quantile(values, _QUARTILES))
            return middle if len(values) == 1 else f"{middle} [{low}, {high}]"

        rows, finished, counted = [], self.finished, self.counted
        for p, m in np.ndindex(self.compile_seconds.shape):
            done, cells = finished[p, m], ["-"] * 4
            if done.any():
                error, solves, seconds = (
                    spread(x[p, m, done, -1]) for x in (self.error, self.solves, self.seconds)
                )
                solves = solves if counted[m] else _NOT_COUNTED
                cells = [error, solves, seconds, f"{self.compile_seconds[p, m]:.3g}"]
            rows.append([self.problems[p], self.methods[m], str(done.sum()), *cells])
        header = "problem", "method", "starts", "error", "solves", "seconds", "to compile"
        note = "Each is the median at the end of a run, with the quartiles over the starts."
        return Table(header, rows, [note, *self._caveats()])

    def summary(self, tolerance: float = 0.01, against: str = "race") -> Table:
        """One row for each method, over all problems and starts.

        Args:
            tolerance: the share of the largest fall in the loss that a solved run may lack.
            against: "race" or "reference", as in `data_profile`.
        """
        solved = self._costs_to_solve("iterations", tolerance, against) < np.inf
        errors, solves, seconds = (
            self._by_instance(x[..., -1]) for x in (self.error, self.solves, self.seconds)
        )
        columns = {
            "method": list(self.methods),
            "solved": [f"{share:.0%}" for share in solved.mean(0)],
            "median error": [f"{x:.3g}" for x in np.median(errors, 0)],
            "mean error": [f"{x:.3g}" for x in _geometric_mean(errors)],
        }
        if self.has_references:
            ratios = _geometric_mean(errors) / _geometric_mean(self._references())
            columns["over reference"] = [f"{x:.3g}" for x in ratios]
        medians = zip(np.median(solves, 0), self.counted, strict=True)
        columns["solves"] = [f"{x:.0f}" if counted else _NOT_COUNTED for x, counted in medians]
        columns["seconds"] = [f"{x:.3g}" for x in np.median(seconds, 0)]
        goal = "the best of these methods" if against == "race" else "the reference error"
        note = (
            f"Over {len(errors):,} runs of each method. A solved run came within "
            f"{100 * tolerance:g}% of the fall in the loss from its start to {goal}. Means are "
            "geometric, and costs are medians."
        )
        return Table(
            list(columns), list(zip(*columns.values(), strict=True)), [note, *self._caveats()]
        )

    def _caveats(self) -> Iterator[str]:
        if self.padded:
            yield f"{len(self.padded)} of the problems were padded, which adds to their seconds."
        if self.interrupted:
            yield f"Interrupted after {self.finished.sum()} of {self.finished.size} runs."

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        """The summary if there are several problems to sum up, and otherwise the table."""
        several = len(self.problems) > 1 and self.comparable
        return (self.summary() if several else self.table()).to_html()

    def save(self, path: PathLike) -> None:
        """Write the race to a file.

        Args:
            path: a .npz file, which `Race.load` reads back, or a .csv file as by `to_csv`.
        """
        path = check_race_file(path)
        if path.suffix.lower() == ".csv":
            self.to_csv(path)
        else:
            write_fields(path, {x.name: getattr(self, x.name) for x in dataclasses.fields(self)})

    @staticmethod
    def load(path: PathLike) -> "Race":
        """Read a race that this or an earlier jaxred saved.

        Args:
            path: a .npz file.
        """
        with reading(Path(path), "a race saved by jaxred as .npz"):
            return Race(**read_fields(Path(path)))

    def to_csv(self, path: PathLike) -> None:
        """Write one row for each iteration of each run.

        A name that looks like a formula gets an apostrophe. Solves that are not counted are empty.

        Args:
            path: of the file.
        """
        check_destination(Path(path))
        header = ["problem", "method", "start", "iteration", "f", "error", "solves", "seconds"]
        counted = self.counted
        with staged(Path(path)) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow([*header, "compile_seconds"])
            for p, m, start in np.argwhere(self.finished):
                names = for_spreadsheet(self.problems[p]), for_spreadsheet(self.methods[m])
                for k in range(self.iterations[p, m, start, -1] + 1):
                    at = p, m, start, k
                    solves = self.solves[at] if counted[m] else ""
                    figures = self.f[at], self.error[at], solves, self.seconds[at]
                    writer.writerow([*names, start, k, *figures, self.compile_seconds[p, m]])


def _geometric_mean(errors: np.ndarray) -> np.ndarray:
    return np.exp(np.log(np.maximum(errors, _LEAST_ERROR)).mean(0))
