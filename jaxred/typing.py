"""Names for the types that recur across the package. Importing them does not load JAX.

Code that runs on JAX alone uses jaxtyping's `Array`, with shapes where they help. Code that runs
on the host alone uses `np.ndarray`. The names here are for what can be either.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

import numpy as np

if TYPE_CHECKING:
    import jax
    import scipy.sparse

# `Union` takes a name in quotes, which `|` does not. That keeps JAX and SciPy out of the imports.
AnyArray: TypeAlias = Union[np.ndarray, "jax.Array"]
"""An array of NumPy or of JAX. One of JAX may be traced."""

ArrayT = TypeVar("ArrayT", bound=AnyArray)
"""The same, in a function whose result is an array of the library that it was given."""

Scalar: TypeAlias = Union[float, np.floating, np.ndarray, "jax.Array"]
"""One real number: a Python number, or an array with no axes, which may be traced."""

Count: TypeAlias = Union[int, np.integer, np.ndarray, "jax.Array"]
"""One whole number, which may be traced. A field annotated `int` is compiled in; this is not."""

Flag: TypeAlias = Union[bool, np.bool_, np.ndarray, "jax.Array"]
"""One truth value, which may be traced. A field annotated `bool` is compiled in; this is not."""

Sparse: TypeAlias = Union["scipy.sparse.sparray", "scipy.sparse.spmatrix"]
"""A sparse matrix of SciPy, in any format."""

DenseLike: TypeAlias = Union[float, Sequence[Any], np.ndarray, "jax.Array"]
"""What a user may give for a dense array: a number, nested lists, or an array of either library."""

MatrixLike: TypeAlias = DenseLike | Sparse
"""What a user may give for a matrix, dense or sparse."""

Labels: TypeAlias = Sequence[Hashable] | np.ndarray | Mapping[Any, Hashable]
"""The cluster of each node: labels in the order of the nodes, or a dict from the nodes' names."""

PyTree: TypeAlias = Any
"""Any nest of tuples, lists, dicts and `Module`s with arrays for leaves, such as a state."""
