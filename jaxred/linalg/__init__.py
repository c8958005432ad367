"""Linear algebra that knows nothing of systems or models.

For matrices of the network's size, which are sparse and stay on the host, start at `shifted.py`. It
solves with sI - A, by `direct.py` or `iterative.py`. `stability.py`, `scaling.py` and `pencil.py`
are built on those solves, and `graph.py` reads the pattern of a matrix.

For matrices of the model's size, which are dense and may be traced by JAX, start at `doubling.py`.
"""
