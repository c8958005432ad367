"""What the user should know about a result, in words."""

from collections.abc import Iterator

from jaxred.structures.family import EXACT
from jaxred.surrogate.reference import Reference
from jaxred.systems.shifted_system import ShiftedSystem


def about_shift(full: ShiftedSystem) -> Iterator[str]:
    if full.shift:
        yield (
            f"The system is {full.stability.kind}. The errors are of the shifted system "
            f"A - {full.shift:.6g} I; the model is shifted back. --shift sets that rate."
        )


def about_repair(fitted: float, error: float, initial: float) -> Iterator[str]:
    if error > 1.01 * fitted + 1e-7:
        ended = " That is worse than the start, which is returned." if error > initial else ""
        yield (
            f"Moving the largest eigenvalue after the fit raised the error from "
            f"{fitted:.3g} to {error:.3g}.{ended} "
            "The default method holds it in place during the fit."
        )


def about_equality(what: str | None, mismatch: float) -> Iterator[str]:
    if what is None:
        return
    if mismatch <= EXACT:
        yield f"The {what} is exact."
    else:
        yield (
            f"The {what} is not exact: as far as the fit can find, this pattern cannot match it. "
            f"It is off by {mismatch:.2g}, relative. Try other clusters, or more of them."
        )


def about_surrogate(reference: Reference, error: float, share: float) -> Iterator[str]:
    if reference.shortfall:
        yield reference.shortfall
    if reference.surrogate.error > share * error > 0:
        yield f"The reported error is uncertain by about {reference.surrogate.error:.1e}."
