"""Files that hold named matrices: MAT, NumPy, Matrix Market, PETSc and PRISM."""
