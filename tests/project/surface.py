"""What a program can rely on: the public signatures, attributes and flags, as plain data."""

import dataclasses
import enum
import inspect

import jaxred
from jaxred.cli.arguments import build_parser

# Of these classes a program reads the documented attributes, and never calls the constructor.
READ_ONLY = {
    "Objective": ["system", "operator", "error", "exact", "with_system"],
    "Problem": ["objective", "start", "pattern", "norm", "shift", "relative_error"],
    "steps.Block": [
        *("name", "point", "mask", "value", "gradient", "lipschitz", "c", "lipschitz_in"),
        *("project", "descend", "evaluate", "moved", "hvp", "info"),
    ],
}


def public():
    found = {name: getattr(jaxred, name) for name in jaxred.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            del found[name]
            found |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    return found


def parameters(function):
    """Each as its name, its kind and its default."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def attributes(kind):
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {*fields, *dir(kind)}


def describe():
    found = {"signatures": {}, "attributes": {}, "tuples": {}, "flags": {}}
    for name, value in public().items():
        if name in READ_ONLY:
            found["attributes"][name] = sorted(attributes(value) & {*READ_ONLY[name]})
        elif isinstance(value, enum.EnumType):
            found["attributes"][name] = [f"{x.name}={x.value}" for x in value]
        elif hasattr(value, "_fields"):
            found["tuples"][name] = list(value._fields)
        elif name in ("InputError", "steps.StepRule"):
            found["attributes"][name] = []
        else:
            found["signatures"][name] = parameters(value)
    found["attributes"]["Result"] = sorted(x for x in attributes(jaxred.Result) if x[0] != "_")
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, parser in commands.items():
        for action in parser._actions:
            for flag in action.option_strings:
                found["flags"][f"{command} {flag}"] = {
                    "takes a value": action.nargs != 0,
                    "choices": action.choices and list(action.choices),
                }
    return found
