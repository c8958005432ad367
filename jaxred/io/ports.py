"""B and C from the names of nodes, as --inputs and --outputs give them."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxred import limits
from jaxred.errors import InputError, listing
from jaxred.io.account import Account
from jaxred.systems.names import Nodes, find_nodes, listed, positions

Role: TypeAlias = Literal["inputs", "outputs"]
ROLES: tuple[Role, Role] = ("inputs", "outputs")


class Ports(NamedTuple):
    """The inputs or the outputs of a system."""

    columns: np.ndarray  # by node and port, so that C is its transpose
    names: list[str]


def asked_for(account: Account, role: Role) -> Nodes | None:
    """The nodes that the user has named for this role."""
    account.take(role)
    return account.options.inputs if role == "inputs" else account.options.outputs


def ports_at(
    account: Account,
    role: Role,
    wanted: Nodes | None,
    names: tuple[str, ...],
    labels: Mapping[str, list[int]],
) -> Ports:
    """One port for each of the `wanted` nodes or labels.

    A label names a set of nodes. An input spreads one unit over them, and an output adds them up.
    """
    if wanted is None:
        return _stand_in(account, role, names)
    chosen = listed(wanted, {**positions(names), **labels})
    limits.check_limit(f"the number of {role}", len(chosen), limits.PORTS)
    limits.check_shape(f"the {role}", (len(names), len(chosen)), dense=True)
    columns = np.zeros((len(names), len(chosen)))
    nodes = iter(find_nodes(names, [name for name in chosen if name not in labels], f"--{role}"))
    for k, name in enumerate(chosen):
        members = labels[name] if name in labels else [next(nodes)]
        columns[members, k] = 1 / len(members) if role == "inputs" else 1
    return Ports(columns, chosen)


def _stand_in(account: Account, role: Role, names: tuple[str, ...]) -> Ports:
    """The first node in the place of missing ports, if the account allows that; else a refusal."""
    if account.needs_ports:
        raise InputError(
            f"the {role} ({'B' if role == 'inputs' else 'C'}) are missing. Name the ports with "
            "--inputs ID,ID and --outputs ID,ID (inputs=, outputs=). "
            f"The nodes are {listing(list(names), 5)}"
        )
    account.missing_ports.add(role)
    return Ports(np.eye(len(names), 1), [names[0]])
