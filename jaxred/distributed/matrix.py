"""A PETSc matrix and its solver, made to look like SciPy's matrix and a `Resolvent`.

They offer the few operations that the Krylov spaces and the clustering use, so that code runs on a
distributed system unchanged.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from jaxred.distributed.job import Job
from jaxred.errors import InputError, SolveError
from jaxred.linalg.direct import Solve

if TYPE_CHECKING:
    from petsc4py.PETSc import KSP, Mat, Vec

_MOST_ITERATIONS = 300


class RowMatrix:
    """A square PETSc matrix, or its transpose. Vectors are NumPy arrays of this process's rows."""

    def __init__(self, job: Job, mat: Mat, transposed: bool = False) -> None:
        self.job, self.mat, self.transposed = job, mat, transposed

    @staticmethod
    def of(job: Job, rows: sp.csr_array) -> RowMatrix:
        """The matrix of which each process passes its own rows."""
        index, (count, nodes) = job.PETSc.IntType, rows.shape
        if job.max(max(nodes, rows.nnz)) > np.iinfo(index).max:
            raise InputError("this system needs a PETSc built with 64-bit indices")
        csr = rows.indptr.astype(index), rows.indices.astype(index, copy=False), rows.data
        return RowMatrix(
            job, job.PETSc.Mat().createAIJ(((count, nodes),) * 2, csr=csr, comm=job.comm)
        )

    @property
    def T(self) -> RowMatrix:
        return RowMatrix(self.job, self.mat, not self.transposed)

    def vector(self, values: np.ndarray) -> Vec:
        """A PETSc vector that shares their memory, if they are contiguous."""
        size = len(values), self.mat.getSize()[0]
        return self.job.PETSc.Vec().createWithArray(
            np.ascontiguousarray(values), size, comm=self.job.comm
        )

    def mapped(self, apply: Callable[[Vec, Vec], None], columns: np.ndarray) -> np.ndarray:
        """The result of PETSc's apply(x, y) for a vector, or for each column."""
        if columns.ndim == 2:
            return np.stack([self.mapped(apply, column) for column in columns.T]).T
        result = np.zeros(len(columns))
        x, y = self.vector(columns), self.vector(result)
        apply(x, y)
        x.destroy(), y.destroy()
        return result

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        return self.mapped(self.mat.multTranspose if self.transposed else self.mat.mult, columns)

    def diagonal(self) -> np.ndarray:
        return np.array(self.mat.getDiagonal().array)

    def similar(self, scaling: np.ndarray) -> RowMatrix:
        """diag(scaling) A diag(scaling)^-1."""
        scaled = self.mat.copy()
        scaled.diagonalScale(self.vector(scaling), self.vector(1 / scaling))
        return RowMatrix(self.job, scaled)

    def plus(self, terms: list[RowMatrix], shares: np.ndarray) -> RowMatrix:
        """A new matrix: this one, plus each term times its share."""
        total = self.mat.copy()
        for term, share in zip(terms, shares, strict=True):
            total.axpy(float(share), term.mat)
        return RowMatrix(self.job, total)

    def is_symmetric(self) -> bool:
        """Whether A x = A'x for one random vector x."""
        rates = abs(self.diagonal())
        probe = np.random.default_rng(self.job.comm.rank).uniform(1, 2, len(rates))
        return not self.job.any(abs(self @ probe - self.T @ probe) > 1e-12 * rates)


class KrylovSolver:
    """The counterpart of `Resolvent`: solves with sI - A, by multigrid or by a parallel LU.

    PETSc's options with the prefix jaxred_ change the solver.
    """

    E = None
    factorizing_is_dear = False

    def __init__(self, A: RowMatrix, solver: object) -> None:
        if solver not in (None, "lu", "multigrid"):
            raise InputError(
                'with PETSc, solver must be "lu" or "multigrid". Choose others in PETSC_OPTIONS, '
                "with the prefix -jaxred_"
            )
        self.A, self.solver, self.ranks = A, solver, A.job
        self._latest: tuple[tuple[float, bool], KSP] | None = None  # by s and side

    def kind(self, solves: int) -> str:
        return f"{self.solver or 'multigrid'}, PETSc"

    def at(self, s: float, solves: int = 1, tolerance: float = 1e-11) -> Solve:
        def solve(rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
            ksp = self._prepared(s, transpose)
            ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=_MOST_ITERATIONS)

            def column(b: Vec, x: Vec) -> None:
                if b.norm() > 0:
                    ksp.solve(b, x)
                    if ksp.getConvergedReason() < 0:
                        raise SolveError(
                            f"a solve with sI - A at s = {s:.3g} did not converge. Is the system "
                            "close to unstable? Try --solver lu (solver=)"
                        )

            return self.A.mapped(column, rhs)

        return solve

    def release(self) -> None:
        """Let go of the last hierarchy or factors."""
        if self._latest is not None:
            self._latest[1].destroy()
        self._latest = None

    def _prepared(self, s: float, transpose: bool) -> KSP:
        """PETSc's solver at s. It takes several times the memory of A, so only the last is kept."""
        if self._latest is not None and self._latest[0] == (s, transpose):
            return self._latest[1]
        self.release()
        PETSc, has = self.ranks.PETSc, self.ranks.PETSc.Sys.hasExternalPackage
        M = self.A.mat.transpose(PETSc.Mat()) if transpose else self.A.mat.copy()
        M.scale(-1.0)
        M.shift(s)
        ksp = PETSc.KSP().create(self.ranks.comm)
        ksp.setOptionsPrefix("jaxred_")
        ksp.setOperators(M)
        if self.solver == "lu":
            package = next(filter(has, ("mumps", "superlu_dist")), None)
            if package is None and self.ranks.size > 1:
                raise InputError("--solver lu needs a PETSc built with MUMPS or SuperLU_DIST")
            ksp.setType("preonly")
            ksp.pc.setType("lu")
            ksp.pc.setFactorSolverType(package or "petsc")
        else:
            ksp.setType("gmres")
            ksp.setPCSide(PETSc.PC.Side.RIGHT)  # so that the tolerance is of the true residual
            ksp.pc.setType("hypre" if has("hypre") else "gamg")
        ksp.setFromOptions()
        M.destroy()  # the solver holds it now
        self._latest = (s, transpose), ksp
        return ksp
