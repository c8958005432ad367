"""Shrink a large stable positive network to a few clusters, with the least H2 error.

Names are imported on first use, so that importing jaxred does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ["InputError"],
    "h2.cost": ["Objective"],
    "h2.sylvester": ["solve_lyapunov", "solve_sylvester"],
    "io.conversions": [
        "from_control",
        "from_pymor",
        "from_scipy",
        "to_control",
        "to_networkx",
        "to_pymor",
        "to_scipy",
    ],
    "io.graphs": ["from_networkx"],
    "io.clusters": ["read_clusters"],
    "io.reading": ["read_system"],
    "io.results": ["load", "save"],
    "optimize.gauss_newton": ["GaussNewton"],
    "optimize.loop": ["Run"],
    "optimize.methods": ["solve"],
    "optimize.palm": ["Palm", "update_block"],
    "optimize.problem": ["Problem"],
    "optimize.ralm": ["Ralm"],
    "optimize.status": ["Status"],
    "pipeline.preparation": ["objective", "prepare"],
    "pipeline.reduction": ["reduce"],
    "pipeline.result": ["Result"],
    "report.page": ["write_report"],
    "systems.examples": ["example"],
    "systems.model": ["Model"],
    "pipeline.simulation": ["simulate"],
    "systems.system": ["System"],
    "verify.derivatives": ["check_derivatives"],
    "verify.lipschitz": ["audit_lipschitz"],
}
_MODULES = {"steps", "plots"}
_WHERE = {name: home for home, names in _HOMES.items() for name in names}

__all__ = [
    "GaussNewton",
    "InputError",
    "Model",
    "Objective",
    "Palm",
    "Problem",
    "Ralm",
    "Result",
    "Run",
    "Status",
    "System",
    "audit_lipschitz",
    "check_derivatives",
    "example",
    "from_control",
    "from_networkx",
    "from_pymor",
    "from_scipy",
    "load",
    "objective",
    "plots",
    "prepare",
    "read_clusters",
    "read_system",
    "reduce",
    "save",
    "simulate",
    "solve",
    "solve_lyapunov",
    "solve_sylvester",
    "steps",
    "to_control",
    "to_networkx",
    "to_pymor",
    "to_scipy",
    "update_block",
    "write_report",
]

if TYPE_CHECKING:
    from jaxred import plots, steps
    from jaxred.errors import InputError
    from jaxred.h2.cost import Objective
    from jaxred.h2.sylvester import solve_lyapunov, solve_sylvester
    from jaxred.io.clusters import read_clusters
    from jaxred.io.conversions import (
        from_control,
        from_pymor,
        from_scipy,
        to_control,
        to_networkx,
        to_pymor,
        to_scipy,
    )
    from jaxred.io.graphs import from_networkx
    from jaxred.io.reading import read_system
    from jaxred.io.results import load, save
    from jaxred.optimize.gauss_newton import GaussNewton
    from jaxred.optimize.loop import Run
    from jaxred.optimize.methods import solve
    from jaxred.optimize.palm import Palm, update_block
    from jaxred.optimize.problem import Problem
    from jaxred.optimize.ralm import Ralm
    from jaxred.optimize.status import Status
    from jaxred.pipeline.preparation import objective, prepare
    from jaxred.pipeline.reduction import reduce
    from jaxred.pipeline.result import Result
    from jaxred.pipeline.simulation import simulate
    from jaxred.report.page import write_report
    from jaxred.systems.examples import example
    from jaxred.systems.model import Model
    from jaxred.systems.system import System
    from jaxred.verify.derivatives import check_derivatives
    from jaxred.verify.lipschitz import audit_lipschitz


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxred.{name}")
    if name not in _WHERE:
        raise AttributeError(f"module 'jaxred' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxred.{_WHERE[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})
