"""A Result as flat arrays plus JSON: the content of every saved format."""

import json
from typing import Any

import numpy as np

from jaxred.assessment.scores import Survey
from jaxred.errors import InputError
from jaxred.io.results.migration import migrated
from jaxred.methods.status import History, Status
from jaxred.pipeline.result import Result
from jaxred.surrogate.steps import Ports
from jaxred.systems.faces import Faces
from jaxred.systems.model import Model
from jaxred.systems.parameters import checked_ranges, reciprocal_names, with_reciprocals
from jaxred.systems.parametric_model import Family

FORMAT_VERSION = 4
_GROUPS: dict[str, Any] = dict.fromkeys(
    ("model", "last", "initial", "origin", "pattern", "surrogate"), Model
) | {"history": History}
_ARRAYS = ("D", "clusters", "kept_nodes")
# These are stored only where they exist.
_OPTIONAL_MODELS = ("state_surrogate", "unshifted_surrogate")
_OPTIONAL_ARRAYS = ("capacities", "x0", "measured", "probabilities")
_PORT_ARRAYS = ("own_ports", "output_units", "input_units", "least_scales")
# Listed here, and not taken from `Result`, so that a new field cannot change the format unseen.
_SETTINGS = (
    *("cluster_names", "node_names", "input_names", "output_names", "method", "status"),
    *("relative_h2_error", "initial_relative_h2_error", "h2_norm", "surrogate_error"),
    *("surrogate_route", "shift", "structure", "keep_edges", "match_gain"),
    *("constraint_violation", "notes"),
)
_ADDED_SETTINGS = {
    2: (
        "dt",
        "paired",
        "loss",
        "window",
        "step_error",
        "steady_state_error",
        "states",
        "track_states",
        "state_error",
    ),
    3: ("x0_error",),
    4: (
        "hinf_error",
        "peak_gain_error",
        "probability_error",
        "misplaced_share",
        "is_stable",
        "is_positive",
        "steps_shift",
        "time_unit",
    ),
}


def _settings_of(version: int) -> list[str]:
    return [
        *_SETTINGS,
        *(x for since, names in _ADDED_SETTINGS.items() if since <= version for x in names),
    ]


def _key(group: str, member: str) -> str:
    """The model is at the top level, where MATLAB and pyMOR look for it."""
    return member if group == "model" else f"{group}_{member}"


def to_record(result: Result) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    arrays = {x: getattr(result, x) for x in (*_ARRAYS, *_OPTIONAL_ARRAYS)}
    arrays = {name: x for name, x in arrays.items() if x is not None}
    for group in (*_GROUPS, *_OPTIONAL_MODELS):
        if (members := getattr(result, group)) is not None:
            arrays |= {_key(group, k): x for k, x in members._asdict().items()}
    if result.dt:
        arrays["Ts"] = np.array([[result.dt]], float)
    arrays |= dict(zip(_PORT_ARRAYS, map(np.asarray, result.ports), strict=True))
    settings = {name: getattr(result, name) for name in _settings_of(FORMAT_VERSION)}
    if (family := result.family) is not None and (survey := result.survey) is not None:
        settings["ranges"] = family.ranges
        arrays |= {"family_points": survey.points, "family_table": survey.table}
        arrays["family_terms"] = family.terms.reshape(-1, result.order)
        arrays["family_point_A"] = result.model.A
        settings["reciprocal_parameters"] = reciprocal_names(family.ranges)
        if family.faces.names:
            settings |= {"faces": family.faces.names, "fixed_films": dict(family.faces.fixed)}
            arrays["family_areas"] = family.faces.areas
            arrays |= {f"family_point_{x}": arrays[x] for x in "BCD"}
    return arrays, settings | {"status": result.status.label, "format_version": FORMAT_VERSION}


def from_record(arrays: dict[str, Any], settings: dict[str, Any]) -> Result:
    if settings["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"the file has format version {settings['format_version']}, and this jaxred reads up "
            f"to {FORMAT_VERSION}. Upgrade jaxred"
        )

    def restored(key: str) -> np.ndarray:
        """MAT files know neither vectors nor booleans, and JSON does not know types."""
        if key in ("clusters", "kept_nodes", "history_solves"):
            return np.array(arrays[key], int).ravel()
        if key.startswith("history_") or key in ("capacities", "input_units"):
            return np.array(arrays[key], float).ravel()
        is_mask = key.startswith(("pattern_", "own_ports"))
        return np.array(arrays[key], bool if is_mask else float, order="C")

    # The top level of a parametric model's file has its constant part, for other programs.
    arrays = arrays | {x: arrays[key] for x in "ABCD" if (key := f"family_point_{x}") in arrays}
    fields: dict[str, Any] = {name: restored(name) for name in _ARRAYS}
    for group, kind in _GROUPS.items():
        fields[group] = kind(*(restored(_key(group, member)) for member in kind._fields))
    p, m = fields["D"].shape
    for group in _GROUPS.keys() - {"history"}:
        r = len(fields[group].A)
        if [matrix.shape for matrix in fields[group]] != [(r, r), (r, m), (p, r)]:
            raise ValueError(f"the matrices of {group} do not fit together")
    fields |= {name: restored(name) for name in _OPTIONAL_ARRAYS if name in arrays}
    for group in _OPTIONAL_MODELS:
        if f"{group}_A" in arrays:
            fields[group] = Model(*(restored(f"{group}_{x}") for x in "ABC"))
    version = settings["format_version"]
    fields |= {
        k: tuple(x) if isinstance(x := settings[k], list) else x for k in _settings_of(version)
    }
    ports = [restored(name) for name in _PORT_ARRAYS if name in arrays]
    if ports:
        fields["ports"] = Ports(*ports) if version >= 4 else Ports.alike(ports[0])
    if ranges := settings.get("ranges"):
        terms, points, table = (restored(f"family_{x}") for x in ("terms", "points", "table"))
        terms = terms.reshape(1 + 2 * len(ranges), *fields["model"].A.shape)
        ranges = with_reciprocals(checked_ranges(ranges), settings.get("reciprocal_parameters", ()))
        fields["family"] = Family(ranges, terms)
        if names := settings.get("faces"):
            faces = Faces(tuple(names), restored("family_areas"), settings["fixed_films"])
            fields["family"] = Family(ranges, terms, faces, fields["capacities"])
        fields["survey"] = Survey(tuple(ranges), points, table)
    fields["status"] = Status[settings["status"].upper()]
    return Result(**migrated(fields, version))


def to_json(result: Result) -> str:
    arrays, settings = to_record(result)
    return json.dumps(settings | {"arrays": {name: x.tolist() for name, x in arrays.items()}})


def from_json(text: str) -> Result:
    settings = json.loads(text)
    return from_record(settings["arrays"], settings)
