"""Which part of a MAT file holds the system: its top level, or one of its structs."""

from typing import Any

from jaxred.errors import InputError, listing


def _size_of_A(variables: dict[str, Any]) -> int:
    return max((max(getattr(variables.get(x), "shape", ()), default=0) for x in "Aa"), default=0)


def chosen_struct(
    variables: dict[str, Any], wanted: str | None, notes: list[str]
) -> dict[str, Any]:
    structs = {k: x for k, x in variables.items() if isinstance(x, dict) and _size_of_A(x)}
    if wanted is not None and wanted not in structs:
        known = listing([*structs]) or "none"
        raise InputError(f"no struct {wanted!r} holds a matrix A. Those that do are: {known}")
    if wanted is None and (not structs or _size_of_A(variables) > 1):
        notes += [f"Ignored the structs {listing([*structs])}; --struct chooses one."] * bool(
            structs
        )
        return variables
    if wanted is None and len(structs) > 1:
        raise InputError(
            f"the structs {listing([*structs])} each hold an A. Choose with --struct (struct=)"
        )
    name = wanted or next(iter(structs))
    # The SuiteSparse collection keeps all but A one level further down.
    inner = structs[name].get("aux")
    found = structs[name] | (inner if isinstance(inner, dict) else {})
    found |= {key: x for key, x in structs[name].items() if x is not None}
    # A struct with no ports is only the matrix, and takes them from beside it.
    whole = any(found.get(x) is not None for x in "BCc")
    outside = {k: x for k, x in variables.items() if x is not None and not isinstance(x, dict)}
    taken = {
        k: x
        for k, x in outside.items()
        if k in ("clusters", "node_names", "x0") or (not whole and k in ("B", "C"))
    }
    notes.append(f"Read the struct {name!r}.")
    if ignored := [key for key in outside if key not in taken or key in found]:
        notes.append(f"Ignored the variables {listing(ignored)}, which are outside it.")
    return taken | found
