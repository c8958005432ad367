"""Shrink a large stable positive network to a few clusters, with the least H2 error.

Names are imported on first use, so that importing jaxred does not load JAX.
"""

from typing import TYPE_CHECKING

from jaxred.exports import lazy_names

__version__ = "0.2.0"

_HOMES = {
    "": ["losses", "plots", "steps"],
    "distributed.system": ["DistributedSystem"],
    "errors": ["InputError"],
    "io.clusters": ["read_clusters"],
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
    "io.reading": ["read_system"],
    "io.results": ["load", "save"],
    "linalg.sylvester": ["solve_discrete_lyapunov", "solve_lyapunov", "solve_sylvester"],
    "losses.gramians": ["Objective"],
    "losses.protocol": ["Loss"],
    "methods.gauss_newton": ["GaussNewton"],
    "methods.lbfgs": ["Lbfgs"],
    "methods.levenberg_marquardt": ["LevenbergMarquardt"],
    "methods.loop": ["Run"],
    "methods.palm": ["Palm", "update_block"],
    "methods.problem": ["Problem"],
    "methods.protocol": ["Iterate", "Method"],
    "methods.ralm": ["Ralm"],
    "methods.restarts": ["Restarts"],
    "methods.solving": ["solve"],
    "methods.status": ["Status"],
    "pipeline.lifting": ["lift"],
    "pipeline.norms": ["h2_norm"],
    "pipeline.preparation": ["objective", "prepare"],
    "pipeline.reduction": ["reduce"],
    "pipeline.result": ["Result"],
    "pipeline.sensitivities": ["sensitivity"],
    "pipeline.simulation": ["simulate"],
    "report.page": ["write_report"],
    "structures.protocol": ["Structure"],
    "systems.examples": ["example"],
    "systems.model": ["Model"],
    "systems.system": ["System"],
    "verify.bounds": ["lipschitz_bound"],
    "verify.derivatives": ["check_derivatives"],
    "verify.lipschitz": ["audit_lipschitz"],
    "verify.racing": ["race"],
}

__all__ = [
    "DistributedSystem",
    "GaussNewton",
    "InputError",
    "Iterate",
    "Lbfgs",
    "LevenbergMarquardt",
    "Loss",
    "Method",
    "Model",
    "Objective",
    "Palm",
    "Problem",
    "Ralm",
    "Restarts",
    "Result",
    "Run",
    "Status",
    "Structure",
    "System",
    "audit_lipschitz",
    "check_derivatives",
    "example",
    "from_control",
    "from_networkx",
    "from_pymor",
    "from_scipy",
    "h2_norm",
    "lift",
    "lipschitz_bound",
    "load",
    "losses",
    "objective",
    "plots",
    "prepare",
    "race",
    "read_clusters",
    "read_system",
    "reduce",
    "save",
    "sensitivity",
    "simulate",
    "solve",
    "solve_discrete_lyapunov",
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
    from jaxred import losses, plots, steps
    from jaxred.distributed.system import DistributedSystem
    from jaxred.errors import InputError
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
    from jaxred.linalg.sylvester import solve_discrete_lyapunov, solve_lyapunov, solve_sylvester
    from jaxred.losses.gramians import Objective
    from jaxred.losses.protocol import Loss
    from jaxred.methods.gauss_newton import GaussNewton
    from jaxred.methods.lbfgs import Lbfgs
    from jaxred.methods.levenberg_marquardt import LevenbergMarquardt
    from jaxred.methods.loop import Run
    from jaxred.methods.palm import Palm, update_block
    from jaxred.methods.problem import Problem
    from jaxred.methods.protocol import Iterate, Method
    from jaxred.methods.ralm import Ralm
    from jaxred.methods.restarts import Restarts
    from jaxred.methods.solving import solve
    from jaxred.methods.status import Status
    from jaxred.pipeline.lifting import lift
    from jaxred.pipeline.norms import h2_norm
    from jaxred.pipeline.preparation import objective, prepare
    from jaxred.pipeline.reduction import reduce
    from jaxred.pipeline.result import Result
    from jaxred.pipeline.sensitivities import sensitivity
    from jaxred.pipeline.simulation import simulate
    from jaxred.report.page import write_report
    from jaxred.structures.protocol import Structure
    from jaxred.systems.examples import example
    from jaxred.systems.model import Model
    from jaxred.systems.system import System
    from jaxred.verify.bounds import lipschitz_bound
    from jaxred.verify.derivatives import check_derivatives
    from jaxred.verify.lipschitz import audit_lipschitz
    from jaxred.verify.racing import race
else:
    __getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})
