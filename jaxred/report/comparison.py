"""A result's models beside the system as the user gave it: shifted back, and in its own time."""

from functools import cached_property

import numpy as np

from jaxred.pipeline.result import Result
from jaxred.report.style import short
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.norms import h2_distance, h2_norm, triangular
from jaxred.surrogate.steps import (
    channel_scales,
    default_window,
    step_errors,
    step_responses,
    step_times,
)
from jaxred.systems.model import Model, gain_of, shift_model
from jaxred.systems.time_domain import CONTINUOUS, Discrete


class Comparison:
    def __init__(self, result: Result) -> None:
        self.result, self.dt, self.discrete = result, result.dt or 1.0, bool(result.dt)
        self.given_time = Discrete() if result.dt else CONTINUOUS
        self.time = self.given_time.shifted(result.shift)
        start, reduced = (self.given_time.generator(x) for x in (result.initial, result.model))
        self.models = {"full": self.unshifted(result.surrogate), "start": start, "reduced": reduced}

    def unshifted(self, surrogate: Model) -> Model:
        return shift_model(self.time.generator(surrogate), -self.result.shift)

    @cached_property
    def surrogate(self) -> Surrogate:
        result = self.result
        generator = self.time.generator(result.surrogate)
        return Surrogate(generator, result.surrogate_error, result.surrogate_route, self.time)

    @cached_property
    def window(self) -> tuple[float, float]:
        """In discrete time it counts steps."""
        if self.result.window is None:
            return default_window(self.surrogate.model, self.discrete)
        return self.result.window[0] / self.dt, self.result.window[1] / self.dt

    @cached_property
    def times(self) -> np.ndarray:
        """From zero, and fine enough to draw on either kind of axis."""
        even = np.linspace(0, self.window[1], 100)
        return np.union1d(
            step_times(self.window, self.discrete), even.round() if self.discrete else even
        )

    def steps(self, model: Model) -> np.ndarray:
        return step_responses(model, self.times, self.discrete)

    @cached_property
    def step_errors(self) -> tuple[np.ndarray, np.ndarray]:
        full, _, reduced = self.models.values()
        return step_errors(full, reduced, self.window, self.discrete, self.result.paired)

    def channel(self, input: int, output: int) -> str:
        result = self.result
        source = short(result.input_names[input], 18) if result.input_names else f"input {input}"
        target = (
            short(result.output_names[output], 18) if result.output_names else f"output {output}"
        )
        return f"{source} to {target}"

    def strongest(self, most: int) -> list[tuple[int, int]]:
        """The inputs and outputs of the largest step responses, in their own order."""
        sizes = abs(self.steps(self.models["full"])).max(0)
        ranked = np.argsort(-sizes, axis=None, kind="stable")[:most]
        return sorted((int(k) % sizes.shape[1], int(k) // sizes.shape[1]) for k in ranked)

    def errors_of(self, input: int, output: int) -> tuple[float, float, float | None]:
        """The H2 error, the worst step error and the steady-state error of one pair of ports."""
        full, reduced = (
            x._replace(B=x.B[:, [input]], C=x.C[[output]])
            for x in (self.surrogate.form, self._form)
        )
        # Below this a response is within the error to which the full system is known.
        h2 = h2_distance(full, reduced) / max(h2_norm(full), 1e-4 * self.surrogate.norm)
        steady = None if self._steady is None else float(self._steady[output, input])
        return h2, float(abs(self.step_errors[1][:, output, input]).max()), steady

    @cached_property
    def _form(self) -> Model:
        shifted = self.time.native(shift_model(self.models["reduced"], self.result.shift))
        return triangular(self.time.equivalent(shifted))

    @cached_property
    def _steady(self) -> np.ndarray | None:
        if self.result.steady_state_error is None:
            return None
        full, reduced = (gain_of(self.models[name]) for name in ("full", "reduced"))
        return np.asarray(abs(reduced - full) / channel_scales(abs(full)))
