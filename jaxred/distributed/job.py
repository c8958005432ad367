"""The processes of an MPI job: their sums, and how they fail together."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from jaxred.errors import InputError
from jaxred.linalg.ranks import Ranks

T = TypeVar("T")
_POLL_SECONDS = 0.01


def libraries() -> tuple[Any, Any]:
    """PETSc and MPI. Importing them starts MPI."""
    try:
        from mpi4py import MPI
        from petsc4py import PETSc
    except ImportError as error:
        raise InputError(
            "the PETSc backend needs petsc4py and mpi4py. Install them with: conda install -c "
            "conda-forge petsc4py mpi4py; or build them, in the jaxred checkout: "
            'pip install ".[petsc]"'
        ) from error
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError("the PETSc backend needs a PETSc built for real double precision")
    return PETSc, MPI


class Job(Ranks):
    def __init__(self, comm: Any = None) -> None:
        self.PETSc, self.MPI = libraries()
        self.comm = self.MPI.COMM_WORLD if comm is None else comm
        self.first, self.size = self.comm.rank == 0, self.comm.size

    def _reduced(self, part: Any, operation: Any) -> Any:
        values = np.array(part, order="C")
        self.comm.Allreduce(self.MPI.IN_PLACE, values.reshape(-1), operation)
        return values[()]

    def sum(self, part: Any) -> Any:
        return self._reduced(part, self.MPI.SUM)

    def max(self, part: Any) -> Any:
        return self._reduced(part, self.MPI.MAX)

    def before(self, count: int) -> int:
        return int(self.comm.exscan(count) or 0)

    def any(self, condition: Any) -> bool:
        return bool(self.max(int(np.any(condition))))

    def share(self, nodes: int) -> range:
        """The rows that fall to this process."""
        return range(nodes * self.comm.rank // self.size, nodes * (self.comm.rank + 1) // self.size)

    def checked(self, work: Callable[[], T]) -> T:
        """Work that each does alone. If any finds bad input, all raise its error."""
        try:
            found, message = work(), None
        except InputError as error:
            message = str(error)
        if messages := [x for x in self.comm.allgather(message) if x is not None]:
            raise InputError(messages[0])
        return found

    def from_first(self, value: Any = None) -> Any:
        """The first process's value. The others sleep till it comes, where MPI would spin."""
        arrived = self.comm.Ibarrier()
        while not arrived.Test():
            time.sleep(_POLL_SECONDS)
        return self.comm.bcast(value)

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        """All raise an InputError at once. After any other, the rest would wait for ever."""
        try:
            yield
        except InputError:
            raise
        except BaseException as error:
            if self.size == 1:
                raise
            # If several fail, the first of them ends the others before they speak.
            time.sleep(0.2 * min(self.comm.rank, 10))
            cause = traceback.format_exception_only(error)[-1].strip()
            if isinstance(error, MemoryError):
                cause = "out of memory. Try more processes"
            print(f"jaxred: error on rank {self.comm.rank}: {cause}", file=sys.stderr, flush=True)
            self.comm.Abort(2)
