"""The paper's objective f, its gradient formulas as a custom VJP, and its Hessian formula."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg as la
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxred.errors import InputError
from jaxred.h2.jaxtools import pytree, require_x64
from jaxred.h2.operators import DenseOperator, SparseOperator
from jaxred.h2.schur import Schur, schur
from jaxred.h2.sylvester import solve_factored
from jaxred.sparse.graph import row_indices
from jaxred.sparse.shifted import Resolvent
from jaxred.surrogate.balanced import padded_size
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.norms import complex_schur
from jaxred.systems.model import Model


class Gramians(NamedTuple):
    """The solutions of the paper's four equations."""

    X: Float[Array, "n r"]
    P: Float[Array, "r r"]
    Y: Float[Array, "n r"]
    Q: Float[Array, "r r"]


@pytree
class Objective:
    """f(model) = (|G - Gr|^2 - |G|^2) / 2, for a stable model. A callable pytree.

    Attributes:
        system: the A, B, C behind G. On the exact route, A is the vector of the nonzeros, at
            `operator.rows` and `operator.columns`. Otherwise this is the padded surrogate.
        error: the estimated relative H2 distance of `system` from the full system.
    """

    system: Model
    operator: DenseOperator | SparseOperator
    error: Any

    def __call__(self, model: Model) -> Float[Array, ""]:
        return _evaluate(self.system, self.checked(model), self.operator)

    @property
    def exact(self) -> bool:
        return isinstance(self.operator, SparseOperator)

    def with_system(self, system: Model) -> "Objective":
        """The exact objective for other values of the nonzeros of A, and of B and C.

        Differentiate through it for the sensitivity of f to the full system:
        `jax.grad(lambda system: f.with_system(system)(model))(f.system)`.
        """
        if not self.exact:
            raise InputError("a surrogate has no entries of the full system; use exact=True")
        return dataclasses.replace(self, system=Model(*system))

    def checked(self, model: Model) -> Model:
        require_x64()
        model = Model(*(jnp.asarray(matrix, float) for matrix in model))
        r = model.A.shape[0] if model.A.ndim else 0
        expected = ((r, r), (r, self.system.B.shape[1]), (len(self.system.C), r))
        found = tuple(matrix.shape for matrix in model)
        if found != expected:
            raise InputError(f"the model's A, B and C must have shapes {expected}, not {found}")
        return model

    def solve_forward(
        self, Ar: Array, form: Schur, large: Array, small: Array
    ) -> tuple[Array, ...]:
        """The equations of X and P, with the given right-hand sides."""
        return (
            self.operator.solve(self.system.A, Ar, form, large, transpose=False),
            solve_factored(Ar, Ar.T, small, form, form.transpose()),
        )

    def solve_adjoint(
        self, Ar: Array, form: Schur, large: Array, small: Array
    ) -> tuple[Array, ...]:
        """The equations of Y and Q, with the given right-hand sides."""
        return (
            self.operator.solve(self.system.A, Ar, form, large, transpose=True),
            solve_factored(Ar.T, Ar, small, form.transpose(), form),
        )

    def reachability(self, model: Model, form: Schur) -> tuple[Array, ...]:
        """X and P."""
        return self.solve_forward(model.A, form, -self.system.B @ model.B.T, -model.B @ model.B.T)

    def observability(self, model: Model, form: Schur) -> tuple[Array, ...]:
        """Y and Q."""
        return self.solve_adjoint(model.A, form, self.system.C.T @ model.C, -model.C.T @ model.C)

    def gramians(self, model: Model, form: Schur) -> Gramians:
        return Gramians(*self.reachability(model, form), *self.observability(model, form))

    def value_from_forward(self, model: Model, X: Array, P: Array) -> Array:
        return jnp.vdot(model.C, model.C @ P / 2 - self.system.C @ X)

    def value_from_adjoint(self, model: Model, Y: Array, Q: Array) -> Array:
        return jnp.vdot(model.B, Q @ model.B / 2 + Y.T @ self.system.B)

    def gradient(self, model: Model, gramians: Gramians) -> Model:
        """The paper's three gradient formulas."""
        X, P, Y, Q = gramians
        return Model(
            A=Q @ P + Y.T @ X,
            B=Q @ model.B + Y.T @ self.system.B,
            C=model.C @ P - self.system.C @ X,
        )

    def hessian_product(self, Ar: Array, form: Schur, gramians: Gramians, xi: Array) -> Array:
        """The paper's A-block Hessian times xi, from its four extra Sylvester equations."""
        X, P, Y, Q = gramians
        dX, dP = self.solve_forward(Ar, form, -X @ xi.T, -xi @ P - P @ xi.T)
        dY, dQ = self.solve_adjoint(Ar, form, -Y @ xi, -xi.T @ Q - Q @ xi)
        return dQ @ P + Q @ dP + dY.T @ X + Y.T @ dX


def _value(system: Model, model: Model, operator: Any) -> Array:
    f = Objective(system, operator, 0.0)
    return f.value_from_forward(model, *f.reachability(model, schur(model.A)))


def _forward_pass(system: Model, model: Model, operator: Any) -> tuple[Array, Any]:
    f = Objective(system, operator, 0.0)
    gramians = f.gramians(model, schur(model.A))
    return f.value_from_forward(model, gramians.X, gramians.P), (f, model, gramians)


def _backward_pass(saved: Any, cotangent: Array) -> tuple[Model, Model, None]:
    f, model, gramians = saved
    X, _, Y, _ = gramians
    by_system = Model(f.operator.outer(Y, X), Y @ model.B, -model.C @ X.T)
    scaled = jax.tree.map(lambda x: cotangent * x, (by_system, f.gradient(model, gramians)))
    return scaled[0], scaled[1], None


_with_vjp = jax.custom_vjp(_value)
_with_vjp.defvjp(_forward_pass, _backward_pass)

# A custom VJP rejects forward mode. This outer rule restores it, and takes its gradient from
# that VJP, so that both modes run the paper's formulas.
_evaluate = jax.custom_jvp(_value)


def _tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value, gradients = jax.value_and_grad(_with_vjp, argnums=(0, 1))(*primals)
    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(tangents[:2]), strict=True)
    products = [jnp.vdot(g, t) for g, t in pairs if not isinstance(t, SymbolicZero)]
    return value, sum(products, jnp.zeros_like(value))


_evaluate.defjvp(_tangent, symbolic_zeros=True)


def surrogate_objective(surrogate: Surrogate) -> Objective:
    """The objective on a surrogate, padded with states that no port touches."""
    A, B, C = surrogate.model
    extra = padded_size(len(A)) - len(A)
    T, U = complex_schur(A)
    filler = T[0, 0].real * np.eye(extra)
    system = Model(
        la.block_diag(A, filler), np.pad(B, ((0, extra), (0, 0))), np.pad(C, ((0, 0), (0, extra)))
    )
    form = Schur(la.block_diag(np.triu(T), filler), la.block_diag(U, np.eye(extra)))
    return jax.device_put(Objective(system, DenseOperator(form), np.float64(surrogate.error)))


def exact_objective(resolvent: Resolvent, B: np.ndarray, C: np.ndarray) -> Objective:
    A = resolvent.A
    indices: list[Any] = [part.astype(np.int32) for part in (row_indices(A), A.indices)]
    operator = SparseOperator(indices[0], indices[1], resolvent.solver)
    return jax.device_put(Objective(Model(A.data, B, C), operator, np.float64(0)))
