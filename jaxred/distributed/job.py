"""The processes of an MPI job: sums over them, and how they fail together.

A process that stops alone leaves the others waiting for ever in their next collective call. So bad
input is raised on all of them at once, and any other error aborts the job.
"""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from jaxred.errors import InputError
from jaxred.linalg.ranks import Part, Ranks
from jaxred.typing import Flag, PyTree

if TYPE_CHECKING:
    from mpi4py.MPI import Comm, Op

T = TypeVar("T")
_POLL_SECONDS = 0.01


def libraries() -> tuple[ModuleType, ModuleType]:
    """The modules `petsc4py.PETSc` and `mpi4py.MPI`. Importing them starts MPI."""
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
    """The processes of one communicator, which is COMM_WORLD by default.

    Every method but `share` is collective: all processes must call it, in the same order.
    """

    def __init__(self, comm: Comm | None = None) -> None:
        self.PETSc, self.MPI = libraries()
        self.comm = self.MPI.COMM_WORLD if comm is None else comm
        self.first, self.size = self.comm.rank == 0, self.comm.size

    def _reduced(self, part: Part, operation: Op) -> Part:
        values = np.array(part, order="C")
        self.comm.Allreduce(self.MPI.IN_PLACE, values.reshape(-1), operation)
        return cast(Part, values[()])  # a number stays a number

    def sum(self, part: Part) -> Part:
        return self._reduced(part, self.MPI.SUM)

    def max(self, part: Part) -> Part:
        return self._reduced(part, self.MPI.MAX)

    def before(self, count: int) -> int:
        return int(self.comm.exscan(count) or 0)

    def any(self, condition: Flag) -> bool:
        """Whether any entry of the condition holds on any process."""
        return bool(self.max(int(np.any(condition))))

    def share(self, nodes: int) -> range:
        """The rows that fall to this process."""
        return range(nodes * self.comm.rank // self.size, nodes * (self.comm.rank + 1) // self.size)

    def checked(self, work: Callable[[], T]) -> T:
        """Do work that needs no other process. If any finds bad input, all raise its error."""
        try:
            found, message = work(), None
        except InputError as error:
            message = str(error)
        if messages := [x for x in self.comm.allgather(message) if x is not None]:
            raise InputError(messages[0])
        return found

    def from_first(self, value: PyTree = None) -> PyTree:
        """The first process's value. The others sleep until it comes, so as to use no core."""
        arrived = self.comm.Ibarrier()
        while not arrived.Test():
            time.sleep(_POLL_SECONDS)
        return self.comm.bcast(value)

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        """Abort the job on any error in this block but `InputError`, which all raise at once."""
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
