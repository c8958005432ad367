"""The paper's objective f, its gradient formulas as a custom VJP, and its Hessian formula."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxred.arrays import full_precision, is_traced, require_x64
from jaxred.errors import InputError
from jaxred.lapack import matrix_norm
from jaxred.linalg.equations import lyapunov
from jaxred.linalg.graph import row_indices
from jaxred.linalg.shifted import Resolvent
from jaxred.losses.expansion import Expansion
from jaxred.losses.h2 import QuadratureH2
from jaxred.losses.operators import DenseOperator, Factors, SparseOperator, own_series
from jaxred.surrogate.balanced import padded_size
from jaxred.surrogate.compression import TOLERANCE, Compression
from jaxred.surrogate.steps import Ports, StepResponses
from jaxred.systems.model import Model, as_numpy
from jaxred.systems.shifted_system import ShiftedSystem
from jaxred.systems.time_domain import CONTINUOUS
from jaxred.trees import replace

# In single precision, a slow rate must show beside a fast one, and fourth powers must not overflow.
_SINGLE_SPREAD, _SINGLE_DECADES = 1e6, 9


class Gramians(NamedTuple):
    """The solutions of the paper's four equations."""

    X: Float[Array, "n r"]
    P: Float[Array, "r r"]
    Y: Float[Array, "n r"]
    Q: Float[Array, "r r"]


def real_model(model: Any) -> Model:
    """Three real matrices that fit together, as JAX's arrays."""
    try:
        model = Model(*map(jnp.asarray, model))
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a Model of three dense matrices: {error}") from error
    for name, matrix in model._asdict().items():
        if jnp.iscomplexobj(matrix):
            raise InputError(f"the model's {name} is complex, and a positive model is real")
    shapes = tuple(matrix.shape for matrix in model)
    if {*map(len, shapes)} != {2} or len({*shapes[0], shapes[1][0], shapes[2][1]}) > 1:
        raise InputError(f"the model's A, B and C must be r-by-r, r-by-m and p-by-r, not {shapes}")
    if not len(model.A):
        raise InputError("the model has no states")
    return Model(*(matrix.astype(float) for matrix in model))


class Objective(QuadratureH2):
    """f(model) = (|G - Gr|^2 - |G|^2) / 2, and inf unless the model is stable. A callable pytree.

    Attributes:
        system: the A, B, C behind G. On the exact route, A is the vector of the nonzeros, at
            `operator.rows` and `operator.columns`. Otherwise this is the padded surrogate.
        error: the estimated relative H2 distance of `system` from the full system.
    """

    operator: Any = None  # a DenseOperator or a SparseOperator
    eager = False

    def __call__(self, model: Model) -> Float[Array, ""]:
        return _evaluate(self.system, self.checked(model), self)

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
        if any(map(jnp.iscomplexobj, system)):
            raise InputError("the system is complex, and a positive system is real")
        return replace(self, system=Model(*system), norm=None)

    def with_norm(self) -> "Objective":
        """On the exact route that takes a compression, which a traced system cannot have."""
        if self.norm is not None or any(map(is_traced, self.system)):
            return self
        (values, B, C), operator = as_numpy(self.system), self.operator
        places = np.asarray(operator.rows), np.asarray(operator.columns)
        resolvent = Resolvent(sp.csr_array((values, places), (len(B),) * 2), operator.solver)
        return replace(
            self, norm=jnp.asarray(Compression(resolvent, B, C, None).refine(TOLERANCE).norm)
        )

    def checked(self, model: Model) -> Model:
        if self.exact:
            require_x64("the exact route")
        model = real_model(model)
        r = len(model.A)
        expected = ((r, r), (r, self.system.B.shape[1]), (len(self.system.C), r))
        found = tuple(matrix.shape for matrix in model)
        if found != expected:
            raise InputError(f"the model's A, B and C must have shapes {expected}, not {found}")
        return model

    def expand(self, model: Model) -> Expansion:
        factors = self.factorize(model.A)
        return GramianExpansion(self, model, self.gramians(model, factors), factors)

    def factorize(self, Ar: Array) -> Factors:
        """The work that all the equations of one Ar share."""
        return Factors(own_series(Ar, self.time), self.operator.partner(Ar))

    def solve_pair(
        self, Ar: Array, factors: Factors, large: Array, small: Array, *, adjoint: bool
    ) -> tuple[Array, Array]:
        """The equations of X and P, or with `adjoint` of Y and Q, for any right-hand sides."""
        side, series = (Ar.T, factors.own.transpose()) if adjoint else (Ar, factors.own)
        return (
            self.operator.solve(self.system.A, Ar, factors, large, adjoint),
            lyapunov(side, small, series, self.time.discrete),
        )

    def reachability(self, model: Model, factors: Factors) -> tuple[Array, Array]:
        """X and P."""
        sides = -self.system.B @ model.B.T, -model.B @ model.B.T
        return self.solve_pair(model.A, factors, *sides, adjoint=False)

    def observability(self, model: Model, factors: Factors) -> tuple[Array, Array]:
        """Y and Q."""
        sides = self.system.C.T @ model.C, -model.C.T @ model.C
        return self.solve_pair(model.A, factors, *sides, adjoint=True)

    def gramians(self, model: Model, factors: Factors) -> Gramians:
        return Gramians(*self.reachability(model, factors), *self.observability(model, factors))

    def value_from_forward(self, model: Model, X: Array, P: Array) -> Array:
        return _in_domain(jnp.vdot(model.C, model.C @ P / 2 - self.system.C @ X), model)

    def value_from_adjoint(self, model: Model, Y: Array, Q: Array) -> Array:
        return _in_domain(jnp.vdot(model.B, Q @ model.B / 2 + Y.T @ self.system.B), model)

    def _stepped(self, Ar: Array, X: Array, P: Array) -> tuple[Array, Array]:
        """In discrete time, A X and Ar P take the places of X and P in the derivatives in Ar."""
        return (self.system.A @ X, Ar @ P) if self.time.discrete else (X, P)

    def gradient(self, model: Model, gramians: Gramians) -> Model:
        """The paper's three gradient formulas."""
        X, P, Y, Q = gramians
        next_X, next_P = self._stepped(model.A, X, P)
        return Model(
            A=Q @ next_P + Y.T @ next_X,
            B=Q @ model.B + Y.T @ self.system.B,
            C=model.C @ P - self.system.C @ X,
        )

    def hessian_product(self, Ar: Array, factors: Factors, gramians: Gramians, xi: Array) -> Array:
        """The paper's A-block Hessian times xi, from its four extra Sylvester equations."""
        X, P, Y, Q = gramians
        next_X, next_P = self._stepped(Ar, X, P)
        last_Y, last_Q = (self.system.A.T @ Y, Ar.T @ Q) if self.time.discrete else (Y, Q)
        forward, backward = next_P @ xi.T, last_Q @ xi
        dX, dP = self.solve_pair(Ar, factors, -next_X @ xi.T, -forward - forward.T, adjoint=False)
        dY, dQ = self.solve_pair(Ar, factors, -last_Y @ xi, -backward - backward.T, adjoint=True)
        product = dQ @ next_P + dY.T @ next_X + last_Q.T @ dP + last_Y.T @ dX
        return product + Q @ xi @ P if self.time.discrete else product


def _in_domain(value: Array, model: Model) -> Array:
    """Doubling gives NaN for a model that is not stable. Only a NaN that came in stays one."""
    given = jnp.isnan(model.A).any() | jnp.isnan(model.B).any() | jnp.isnan(model.C).any()
    return jnp.where(jnp.isfinite(value) | given, value, jnp.inf)


class GramianExpansion(Expansion):
    """f is quadratic in B and in C, so those two blocks evaluate everything without a solve."""

    loss: Objective
    known: Gramians
    factors: Factors

    def value(self, name: str) -> Array:
        X, P, Y, Q = self.known
        if name == "B":
            return self.loss.value_from_adjoint(self.model, Y, Q)
        return self.loss.value_from_forward(self.model, X, P)

    def gradient(self, name: str) -> Array:
        return getattr(self.loss.gradient(self.model, self.known), name)

    def hessian_product(self, name: str, direction: Array) -> Array:
        if name == "A":
            return self.loss.hessian_product(self.model.A, self.factors, self.known, direction)
        return self.known.Q @ direction if name == "B" else direction @ self.known.P

    def moved(self, name: str, matrix: Array) -> Expansion:
        model = self.model._replace(**{name: matrix})
        return self.loss.expand(model) if name == "A" else replace(self, model=model)

    def handed_on(self, name: str, matrix: Array) -> Expansion:
        """Only the pair of equations that the next block reads is solved again."""
        model, (X, P, Y, Q) = self.model._replace(**{name: matrix}), self.known
        factors = self.loss.factorize(matrix) if name == "A" else self.factors
        if name == "B":
            X, P = self.loss.reachability(model, factors)
        else:
            Y, Q = self.loss.observability(model, factors)
        return GramianExpansion(self.loss, model, Gramians(X, P, Y, Q), factors)

    def solves(self, name: str, evaluations: Any, gradients: Any, hand_overs: int = 0) -> Any:
        return (2 * evaluations + 4 * gradients) * (name == "A") + 2 * hand_overs

    def lipschitz(self, name: str, norm: str | int, c1: Any, c2: Any) -> Array:
        if name != "A":
            return matrix_norm(self.known.Q if name == "B" else self.known.P, norm)
        if self.loss.time.discrete:
            raise InputError(
                "the paper's L_A is a formula for continuous time. In discrete time, use a rule "
                'that measures or bounds the curvature, such as "backtracking" or "certified"'
            )
        b = matrix_norm(self.model.B, norm) * matrix_norm(self.model.C, norm)
        return (c1 + c2 * b) * b


@full_precision
def _value(system: Model, model: Model, f: Objective) -> Array:
    f = replace(f, system=system)
    return f.value_from_forward(model, *f.reachability(model, f.factorize(model.A)))


@full_precision
def _forward_pass(system: Model, model: Model, f: Objective) -> tuple[Array, Any]:
    f = replace(f, system=system)
    gramians = f.gramians(model, f.factorize(model.A))
    return f.value_from_forward(model, gramians.X, gramians.P), (f, model, gramians)


@full_precision
def _backward_pass(saved: Any, cotangent: Array) -> tuple[Model, Model, None]:
    f, model, gramians = saved
    X, _, Y, _ = gramians
    paired = X @ model.A.T if f.time.discrete else X
    by_system = Model(f.operator.outer(Y, paired), Y @ model.B, -model.C @ X.T)
    scaled = jax.tree.map(lambda x: cotangent * x, (by_system, f.gradient(model, gramians)))
    return scaled[0], scaled[1], None


_with_vjp = jax.custom_vjp(_value)
_with_vjp.defvjp(_forward_pass, _backward_pass)

# A custom VJP rejects forward mode. This outer rule restores it, and takes its gradient from
# that VJP, so that both modes run the paper's formulas.
_evaluate = jax.custom_jvp(_value)


@full_precision
def _tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value, gradients = jax.value_and_grad(_with_vjp, argnums=(0, 1))(*primals)
    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(tangents[:2]), strict=True)
    products = [jnp.vdot(g, t) for g, t in pairs if not isinstance(t, SymbolicZero)]
    return value, sum(products, jnp.zeros_like(value))


_evaluate.defjvp(_tangent, symbolic_zeros=True)


def _check_single(quadrature: QuadratureH2) -> None:
    rates = abs(np.linalg.eigvals(quadrature.time.generator(quadrature.system).A))
    if (spread := max(float(rates.max()), quadrature.time.discrete) / rates.min()) > _SINGLE_SPREAD:
        require_x64(f"a system whose rates span a factor of {spread:.1g}")
    if abs(np.log10([quadrature.norm, rates.min(), rates.max()])).max() > _SINGLE_DECADES:
        require_x64("a system whose norm or rates are so far from 1")


def surrogate_objective(quadrature: QuadratureH2) -> Objective:
    """The objective on a surrogate, padded with states that no port touches."""
    (A, B, C), time = quadrature.system, quadrature.time
    extra = padded_size(len(A)) - len(A)
    rates = abs(np.linalg.eigvals(A))
    rate = np.sqrt(rates.min() * rates.max())
    if not jax.enable_x64.value:
        _check_single(quadrature)
    filler = np.eye(extra) * (0.0 if time.discrete else -rate)
    system = Model(
        la.block_diag(A, filler), np.pad(B, ((0, extra), (0, 0))), np.pad(C, ((0, 0), (0, extra)))
    )
    operator = DenseOperator.of(system.A, None if time.discrete else rate)
    fields: dict[str, Any] = vars(quadrature) | {"system": system, "operator": operator}
    return jax.device_put(Objective(**fields))


def exact_objective(full: ShiftedSystem, norm: Any = None) -> Objective:
    require_x64("the exact route")
    system, A = full.system, full.resolvent.A
    if system.dt or system.E is not None or not system.is_positive:
        raise InputError(
            "the exact route is the paper's: for a positive system in continuous time, whose nodes "
            "all have a capacity. Leave out --exact (exact=)"
        )
    indices: list[Any] = [part.astype(np.int32) for part in (row_indices(A), A.indices)]
    # JAX may share the memory of an array, and the caller may yet change the system.
    entries, zero = as_numpy(Model(A.data, system.B, system.C)), np.float64(0)
    shift, steps = (
        np.float64(full.shift),
        StepResponses(cast(Model, None), zero, Ports.alike(full.own_ports), None),
    )
    operator = SparseOperator(indices[0], indices[1], full.solver)
    return jax.device_put(
        Objective(CONTINUOUS, entries, zero, norm, None, shift, True, steps, operator=operator)
    )
