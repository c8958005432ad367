"""Systems whose rows are spread over the processes of an MPI job, and held by PETSc."""
