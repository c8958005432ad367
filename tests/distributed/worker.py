"""Runs on every rank, in the test's folder."""

import sys

import numpy as np
from petsc4py import PETSc

import jaxred
from jaxred.cli.main import main
from jaxred.surrogate import krylov

rank = PETSc.COMM_WORLD.rank


def spread(values):
    matrix = PETSc.Mat().createAIJ(values.shape)
    for i in range(*matrix.getOwnershipRange()):
        matrix[i, np.flatnonzero(values[i]).tolist()] = values[i][values[i] != 0]
    matrix.assemble()
    return matrix


def exhausted(*_):
    raise MemoryError


if sys.argv[1] == "crash":
    if rank == 1:
        krylov.Lanczos.grow = exhausted
    sys.exit(main(["reduce", "heat:20", "--backend", "petsc", "-o", "out.npz"]))

saved = np.load("system.npz")
A, B, C = (spread(saved[name]) for name in "ABC")
clusters = A.createVecLeft()
clusters.array[:] = saved["clusters"][slice(*A.getOwnershipRange())]
viewer = PETSc.Viewer().createBinary("system.petsc", "w")
for part in (A, B, C, clusters):
    part.view(viewer)
viewer.destroy()
result = jaxred.reduce(jaxred.DistributedSystem(A, B, C, clusters=clusters), iterations=30)
jaxred.save(result, f"rank{rank}.npz")
