"""A result's models beside the system as the user gave it: shifted back, and in its own time."""

from functools import cached_property

import numpy as np

from jaxred.pipeline.result import Result, generator_of, steps_of, surrogate_of
from jaxred.surrogate.norms import h2_distance, h2_norm, triangular
from jaxred.surrogate.steps import gain_errors
from jaxred.systems.model import Model, gain_of, shift_model
from jaxred.text import short


class Comparison:
    def __init__(self, result: Result) -> None:
        self.result, self.surrogate, self.full = result, surrogate_of(result), steps_of(result)
        start, reduced = (generator_of(result, x) for x in (result.initial, result.model))
        self.models = {"full": self.full.system, "start": start, "reduced": reduced}
        self.window = result.window or self.full.default_window()

    def unshifted(self, surrogate: Model) -> Model:
        return shift_model(self.surrogate.time.generator(surrogate), -self.result.shift)

    @cached_property
    def times(self) -> np.ndarray:
        """From zero, and fine enough to draw on either kind of axis."""
        even, dt = np.linspace(0, self.window[1], 100), self.result.dt
        return np.union1d(self.full.times(self.window), (even / dt).round() * dt if dt else even)

    def steps(self, model: Model) -> np.ndarray:
        return self.full.responses(self.times, model)

    @cached_property
    def step_errors(self) -> np.ndarray:
        """At each of `full.times(window)`, by output and input."""
        return self.full.errors(self.models["reduced"], self.window)

    @cached_property
    def steady_errors(self) -> np.ndarray | None:
        if self.result.steady_state_error is None:
            return None
        return gain_errors(*(gain_of(self.models[name]) for name in ("reduced", "full")))

    def h2_errors(self, input: int, output: int) -> tuple[float, float]:
        """Of one pair of ports: relative to its own response, and as it is."""
        full, reduced = (
            x._replace(B=x.B[:, [input]], C=x.C[[output]])
            for x in (self.surrogate.form, self._form)
        )
        distance = h2_distance(full, reduced)
        # Below this a response is within the error to which the full system is known.
        return distance / max(h2_norm(full), 1e-4 * self.surrogate.norm), distance

    @cached_property
    def _form(self) -> Model:
        time, shifted = self.surrogate.time, shift_model(self.models["reduced"], self.result.shift)
        return triangular(time.equivalent(time.native(shifted)))

    def channel(self, input: int, output: int) -> str:
        inputs, outputs = self.result.input_names, self.result.output_names
        source = short(inputs[input], 18) if inputs else f"input {input}"
        return f"{source} to {short(outputs[output], 18) if outputs else f'output {output}'}"

    def worst(self, most: int) -> list[tuple[int, int]]:
        """The inputs and outputs of the largest step errors, worst first.

        Of two responses that mirror each other, one is listed.
        """
        errors, last = abs(self.step_errors).max(0), self.steps(self.models["full"])
        listed: list[tuple[int, int]] = []
        for k in np.argsort(-errors, axis=None, kind="stable"):
            i, j = divmod(int(k), errors.shape[1])
            mirrored = (i, j) in listed and np.allclose(
                last[:, i, j], last[:, j, i], 1e-4, 1e-6 * abs(last).max()
            )
            if not (mirrored and np.isclose(errors[i, j], errors[j, i], 1e-2, 1e-7)):
                listed.append((j, i))
            if len(listed) == most:
                break
        return listed
