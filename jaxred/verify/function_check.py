"""Check the derivatives of any scalar function of a pytree, leaf by leaf."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxred.compiling import jit_once
from jaxred.errors import InputError
from jaxred.trees import Module
from jaxred.verify.reports import (
    EPS,
    IMAGINARY_STEP,
    BlockCheck,
    DerivativeReport,
    finite_differences,
    merged,
    rounding_noise,
)

_DIRECTIONS = 2
# What JAX raises for a function that it cannot trace or differentiate, such as one of NumPy's.
_NOT_FOR_JAX = (TypeError, ValueError, NotImplementedError)


class _Function(Module):
    """As an argument of jit, the same function finds its compiled programs again."""

    call: Any


@jit_once
def _value(function: _Function, point: Any) -> Any:
    return function.call(point)


@jit_once
def _gradient(function: _Function, point: Any) -> Any:
    return jax.grad(function.call)(point)


@jit_once
def _hessian_product(function: _Function, point: Any, along: Any) -> Any:
    try:
        return jax.jvp(jax.grad(function.call), (point,), (along,))[1]
    except TypeError:  # a custom VJP has no forward mode
        return jax.vjp(jax.grad(function.call), point)[1](along)[0]


def like(point: Any, values: Any, what: str) -> Any:
    """The values as a pytree of the point's kind, if they have its shapes."""
    leaves, structure = jax.tree.flatten(point)
    given = [np.asarray(x) for x in jax.tree.leaves(values)]
    shapes, expected = [x.shape for x in given], [np.shape(x) for x in leaves]
    if shapes != expected:
        raise InputError(f"{what} has the shapes {shapes}, and the point has {expected}")
    return jax.tree.unflatten(structure, given)


def _or_none(compute: Callable[[], Any]) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            return compute()
    except (*_NOT_FOR_JAX, np.exceptions.ComplexWarning):
        return None


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def check_function(
    function: Callable[[Any], Any], point: Any, gradient: Any, hvp: Any, rng: np.random.Generator
) -> DerivativeReport:
    leaves = jax.tree.leaves(point)
    if not leaves or any(np.asarray(x).dtype.kind not in "iuf" for x in leaves):
        raise InputError("the point must be a pytree of real numbers")
    point = jax.tree.map(lambda x: jnp.asarray(x, float), point)
    checker = _Checker(function, point, gradient, hvp)
    return merged([checker.report(rng) for _ in range(_DIRECTIONS)])


class _Checker:
    def __init__(self, function: Any, point: Any, gradient: Any, hvp: Any) -> None:
        self.function, self.point, self.hvp = _Function(function), point, hvp
        self.traced = _or_none(lambda: _value(self.function, point)) is not None
        self.level = self.value(point)
        if np.shape(self.level) != () or not np.isfinite(self.level) or np.iscomplexobj(self.level):
            raise InputError(
                f"the function must give one finite real number, not {self.level!r:.60}"
            )
        self.reference = _or_none(lambda: _gradient(self.function, point))
        if gradient is None and self.reference is None:
            raise InputError("JAX cannot differentiate this function, so give gradient= to check")
        self.gradient = gradient
        given = gradient(point) if callable(gradient) else gradient
        self.tested = self.reference if given is None else like(point, given, "the gradient")

    def value(self, point: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.asarray(
                _value(self.function, point) if self.traced else self.function.call(point)
            )

    def moved(self, along: Any, h: complex) -> Any:
        return jax.tree.map(lambda x, d: np.asarray(x) + h * d, self.point, along)

    def report(self, rng: np.random.Generator) -> DerivativeReport:
        named = jax.tree.leaves_with_path(self.point)
        found = [
            self._leaf(i, jax.tree_util.keystr(path, simple=True, separator="."), rng)
            for i, (path, x) in enumerate(named)
            if x.size
        ]
        error, tolerance = max(
            (x[1:] for x in found), key=lambda x: np.nan_to_num(x[0] / x[1], nan=np.inf)
        )
        return DerivativeReport(tuple(x[0] for x in found), error, tolerance, EPS)

    def _direction(self, index: int, rng: np.random.Generator) -> Any:
        """In one leaf, in proportion to its entries, and short enough to stay in the domain."""
        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, self.point))
        x = leaves[index]
        sizes = 0.1 * np.where(x == 0, abs(x).max() or 1, np.maximum(abs(x), 1e-3 * abs(x).max()))
        step = sizes * rng.standard_normal(x.shape)
        for _ in range(40):
            along = jax.tree.unflatten(
                structure, [step if i == index else 0 * y for i, y in enumerate(leaves)]
            )
            if all(np.isfinite(self.value(self.moved(along, h))) for h in (2, -2, 0.5, -0.5)):
                return along
            step = step / 4
        raise InputError(
            "the function is not finite around this point, so it has no derivative there"
        )

    def _leaf(
        self, index: int, name: str, rng: np.random.Generator
    ) -> tuple[BlockCheck, float, float]:
        along = self._direction(index, rng)
        direction, tested = (np.asarray(jax.tree.leaves(x)[index]) for x in (along, self.tested))
        reference = (
            tested if self.reference is None else np.asarray(jax.tree.leaves(self.reference)[index])
        )

        def change(h: float) -> float:
            return float(self.value(self.moved(along, h)))

        # At a stationary point the gradient is rounding, so it is measured by how it would change.
        bend = change(1) + change(-1) - 2 * float(self.level)
        scale = max(float(np.linalg.norm(reference * direction)), 1e-4 * abs(bend)) or 1.0
        noise = rounding_noise(change) + 10 * EPS * abs(float(self.level))
        exact = _or_none(lambda: _hessian_product(self.function, self.point, along))
        slope, curved = np.vdot(tested, direction), exact is not None
        bend = _flat(exact) @ _flat(along) if curved else 0.0
        error, allowed, first, second = finite_differences(change, slope, bend, scale, noise)
        check = BlockCheck(
            name or "point",
            float(np.linalg.norm((tested - reference) * direction) / scale),
            1e-9 + 10 * noise / scale,
            error,
            allowed,
            first,
            second if curved else None,
            self._complex_step(
                along, slope, lambda x: finite_differences(change, x, 0.0, scale, noise), scale
            ),
        )
        return check, *self._hvp_error(along, exact)

    def _complex_step(
        self, along: Any, slope: float, differences: Any, scale: float
    ) -> float | None:
        value = _or_none(lambda: self.value(self.moved(along, 1j * IMAGINARY_STEP)))
        if value is None or not np.iscomplexobj(value):
            return None
        stepped = float(value.imag) / IMAGINARY_STEP
        # A function that takes absolute values or conjugates gives some other number here.
        error, allowed, *_ = differences(stepped)
        return float(abs(stepped - slope) / scale) if error <= allowed else None

    def _hvp_error(self, along: Any, exact: Any) -> tuple[float, float]:
        """The error and its tolerance: against autodiff, or else differences of the gradient."""
        tested = exact
        if self.hvp is not None:
            tested = like(self.point, self.hvp(self.point, along), "the Hessian product")
            if exact is not None:
                return _relative(_flat(tested), _flat(exact)), 1e-8
        if tested is None:
            return 0.0, 1.0
        if self.reference is None and not callable(self.gradient):
            raise InputError(
                "to check hvp on a function that JAX cannot trace, make gradient a function"
            )

        def slopes(h: float) -> np.ndarray:
            at = self.moved(along, h)
            return _flat(
                self.gradient(at) if self.reference is None else _gradient(self.function, at)
            )

        central = np.array([(slopes(h) - slopes(-h)) / (2 * h) for h in 0.5 ** np.arange(3, 14)])
        extrapolated = (4 * central[1:] - central[:-1]) / 3
        changes = np.linalg.norm(np.diff(extrapolated, axis=0), axis=1)
        best = extrapolated[changes.argmin() + 1]
        size = max(np.linalg.norm(best), 1e-3 * np.linalg.norm(_flat(self.tested))) or 1.0
        return float(np.linalg.norm(_flat(tested) - best) / size), max(
            1e-6, 10 * changes.min() / size
        )


def _relative(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(found - expected) / (np.linalg.norm(expected) or 1))
