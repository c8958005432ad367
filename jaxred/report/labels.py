"""The names and the units of a result's ports, as the verdict, the plots and the page show them."""

from jaxred.pipeline.result import Result
from jaxred.systems.units import name_and_unit, with_unit
from jaxred.text import short

_LONGEST_NAME = 18


def _ports(result: Result) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The name and the unit of each input, and of each output."""
    p, m = result.D.shape
    inputs = result.input_names or [f"input {k}" for k in range(m)]
    outputs = result.output_names or [f"output {k}" for k in range(p)]
    return [*map(name_and_unit, inputs)], [*map(name_and_unit, outputs)]


def port_names(result: Result) -> tuple[list[str], list[str]]:
    """Those of the inputs and of the outputs, without their units, and cut to fit."""
    inputs, outputs = ([short(name, _LONGEST_NAME) for name, _ in x] for x in _ports(result))
    return inputs, outputs


def time_label(result: Result) -> str:
    return with_unit("time", result.time_unit)


def response_unit(result: Result, input: int, output: int) -> str:
    """That of one step response, such as "K per W"; or nothing if a port has no unit."""
    inputs, outputs = _ports(result)
    units = outputs[output][1], inputs[input][1]
    return short(" per ".join(units), 50) if all(units) else ""


def units_in_words(result: Result) -> str:
    """A sentence each on the times and on the ports."""
    said = [f"Times are in {result.time_unit or 'the unit that the system has'}."]
    for role, ports in zip(("Inputs", "Outputs"), _ports(result), strict=True):
        units = [*dict.fromkeys(unit for _, unit in ports if unit)]
        if units:
            said.append(f"{role} are in {' or '.join(units)}.")
    if len(said) == 1:
        said.append('The ports have no stated units; a name such as "junction [K]" gives one.')
    return " ".join(said)
