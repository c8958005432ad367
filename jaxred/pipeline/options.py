"""Every option of a reduction, checked in one place. `reduce` says what each one means."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, check_choice, check_count, check_number
from jaxred.linalg.shifted import ShiftedSolver
from jaxred.losses.h2 import H2
from jaxred.losses.protocol import Loss, as_loss
from jaxred.pipeline.result import Result
from jaxred.surrogate.compression import TOLERANCE

_NAMED_LOSSES = {"h2": H2}
# Left unset, these come from the run that is being resumed.
_INHERITED = ("shift", "structure", "keep_edges", "match_gain")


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
    exact: bool = False
    tolerance: float = TOLERANCE
    solver: ShiftedSolver | str | None = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """The options among the arguments of a public function."""
        return cls(**{x.name: arguments[x.name] for x in fields(cls) if x.name in arguments})

    def settled(self) -> "Options":
        """Checked, with what a resumed run inherits, and with the loss as an object."""
        options = self._inheriting() if isinstance(self.start, Result) else self
        options._check()
        return replace(options, loss=_as_loss(options.loss))

    def _inheriting(self) -> "Options":
        unset = {
            name: getattr(self.start, name) for name in _INHERITED if getattr(self, name) is None
        }
        if unset.get("structure") == "custom":
            raise InputError(
                "the earlier run had a structure of your own, so give structure= again"
            )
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
