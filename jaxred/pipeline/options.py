"""Every option of a reduction, checked in one place. `reduce` says what each one means."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_choice, check_count, check_number
from jaxred.linalg.shifted import ShiftedSolver
from jaxred.losses.h2 import H2
from jaxred.losses.protocol import Loss, as_loss
from jaxred.losses.step import Step
from jaxred.pipeline.result import Result
from jaxred.surrogate.compression import TOLERANCE

_NAMED_LOSSES = {"h2": H2, "step": Step}
# Left unset, these come from the run that is being resumed.
_INHERITED = ("shift", "structure", "keep_edges", "match_gain", "track_states")


@dataclass(frozen=True)
class Options:
    clusters: Any = None
    order: int | None = None
    target_error: float | None = None
    max_order: int = 64
    start: Any = None
    keep: Any = None
    partitioner: str = "response"
    shift: float | None = None
    structure: Any = None
    loss: Any = None
    keep_edges: float | None = None
    match_gain: bool | None = None
    track_states: bool | float | None = None
    connected: bool = False
    exact: bool = False
    tolerance: float = TOLERANCE
    solver: ShiftedSolver | str | None = None
    method: Any = None  # None where the caller will bring one later, under JAX

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """The options among the arguments of a public function."""
        return cls(**{x.name: arguments[x.name] for x in fields(cls) if x.name in arguments})

    def settled(self) -> "Options":
        """Checked, with what a resumed run inherits, and with the loss as an object."""
        if getattr(self.start, "family", None) is not None:
            raise InputError(
                "a parametric result is no start; give one point of it, result.at(...)"
            )
        options = self._inheriting() if isinstance(self.start, Result) else self
        options._check()
        return replace(options, loss=_as_loss(options.loss))

    @property
    def _own_parts(self) -> bool:
        return (
            not (self.structure is None or isinstance(self.structure, str)) or self.loss.sees_states
        )

    @property
    def compiled(self) -> bool:
        """Whether some part needs JAX. If none does, the fit runs at once on NumPy's arrays."""
        eager = self.method is not None and self.method.eager and self.loss.eager
        return self.exact or self._own_parts or not eager

    @property
    def renumbered(self) -> bool:
        """Whether nodes and states may be: a user's own parts may count on their order."""
        free = not (self._own_parts or callable(self.solver))
        return free and self.method is not None and self.method.polished

    def labels(self, system: Any) -> Any:
        """The clusters that apply: those given, or the system's if nothing else chooses."""
        choices = (self.clusters, self.order, self.target_error, self.keep)
        open_ = all(x is None for x in choices) and (
            self.start is None or isinstance(self.start, str)
        )
        return system.clusters if open_ else self.clusters

    def _inheriting(self) -> "Options":
        unset = {
            name: getattr(self.start, name) for name in _INHERITED if getattr(self, name) is None
        }
        if unset.get("structure") == "custom":
            raise InputError(
                "the earlier run had a structure of your own, so give structure= again"
            )
        if self.loss is None and self.start.loss not in _NAMED_LOSSES:
            raise InputError(
                f"the earlier run minimised a {self.start.loss} loss, so give loss= again"
            )
        if self.loss in (None, "step") and self.start.loss == "step":
            unset["loss"] = Step(self.start.window)
        return replace(self, **unset)

    def _check(self) -> None:
        check_number("tolerance", self.tolerance, 0, 1)
        check_choice("partitioner", self.partitioner, ("response", "metis"))
        if self.shift is not None:
            check_number("--shift (shift=)", self.shift, 0, np.inf, closed=True)
        if self.keep_edges is not None:
            check_number("--keep-edges (keep_edges=)", self.keep_edges, 0, 1, closed=True)
        start = self.start
        if isinstance(start, str) and start != "kron":
            raise InputError(f'start must be "kron", a Model or a Result, not {start!r}')
        has_model = not (start is None or isinstance(start, str))
        given = [name for name in ("clusters", "order", "keep") if getattr(self, name) is not None]
        if self.target_error is not None:
            check_number("--target-error (target_error=)", self.target_error, 0, 1)
            check_count("--max-order (max_order=)", self.max_order, 1, limits.ORDER)
            if given or has_model:
                raise InputError(
                    "target_error chooses the order, so give no clusters, order or model"
                )
        if self.track_states:
            check_number("--track-states (track_states=)", self.track_states, 0, np.inf)
            if self.keep is not None or isinstance(start, str):
                raise InputError("tracked states follow clusters, so they cannot have a Kron start")
            if self.exact:
                raise InputError("tracked states need the surrogate, so leave out --exact (exact=)")
        chosen = self.order is not None or self.target_error is not None
        if self.connected and not (chosen and start is None and self.partitioner == "response"):
            raise InputError(
                "--connected (connected=) is for the clusters that --order or --target-error "
                "choose by response; it cannot apply to given ones, METIS or a Kron start"
            )
        if len(given) > 1:
            raise InputError(f"give only one of {' and '.join(given)}")
        if given and isinstance(start, Result):
            raise InputError(f"a resumed run keeps its own clusters, so leave out {given[0]}")
        if has_model and self.keep is not None:
            raise InputError("keep names the nodes of a Kron start, so leave out start")
        if has_model and self.order is not None:
            raise InputError("a starting model has its own order, so leave out order")


def _as_loss(loss: Any) -> Loss:
    if not (loss is None or isinstance(loss, str)):
        return as_loss(loss)
    check_choice("loss", loss or "h2", _NAMED_LOSSES)
    return _NAMED_LOSSES[loss or "h2"]()
