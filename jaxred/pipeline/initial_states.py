"""Reducing a system with initial states: they are inputs during the fit, and leave it as x0."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxred.errors import InputError
from jaxred.pipeline.assembly import SystemTask
from jaxred.pipeline.options import Options
from jaxred.pipeline.result import Result, generator_of, steps_of, surrogate_of
from jaxred.pipeline.tasks import Fit, Fitting, Trial
from jaxred.structures.choice import model_class_for
from jaxred.surrogate.compression import Surrogate
from jaxred.surrogate.compressor import Compressor
from jaxred.surrogate.norms import h2_norm
from jaxred.surrogate.steps import gain_errors
from jaxred.systems.free_response import signed_parts, with_inputs_for
from jaxred.systems.model import Model, gain_of, shift_model
from jaxred.systems.positivity import require_positive
from jaxred.systems.system import System

# The responses are weighed against each other on a surrogate this rough.
_ROUGH = 1e-2
_MODELS = ("model", "last", "initial", "origin", "pattern")
_SURROGATES = ("surrogate", "state_surrogate", "unshifted_surrogate")


class InitialStates:
    def __init__(self, system: System, options: Options) -> None:
        assert system.x0 is not None
        self.given, self.inputs = system, system.B.shape[1]
        parts, mixing = signed_parts(system.x0)
        joined = with_inputs_for(
            system, sizes := parts * (abs(system.B).max() / parts.max(0, initial=0))
        )
        rough = Compressor(
            model_class_for(require_positive(joined), options).full, _ROUGH
        ).surrogate
        form, m = rough.form, self.inputs
        norms = np.array([h2_norm(form._replace(B=b[:, None])) for b in form.B.T])
        # Each free response then counts as much as an input's does, whatever its units.
        typical = np.sqrt((norms[:m] ** 2).mean()) or rough.norm
        scaled = sizes * typical / np.maximum(norms[m:], 1e-6 * rough.norm)
        self.mixing = mixing * (parts.max(0, initial=0) / scaled.max(0, initial=0))[:, None]
        self.system = with_inputs_for(system, scaled)

    def task(self, options: Options) -> SystemTask:
        if not (options.start is None or isinstance(options.start, str)):
            options = dataclasses.replace(options, start=self._resumable(options.start))
        return SystemTask.of(self.system, options)

    def _resumable(self, earlier: Any) -> Result:
        if not isinstance(earlier, Result) or np.shape(earlier.x0)[1:] != self.mixing.shape[1:]:
            raise InputError(
                "the system has initial states (x0), so the start must be a result that has them"
            )
        # Each part takes back what the earlier state has of its sign.
        parts = np.maximum(earlier.x0 @ (1 / np.where(self.mixing != 0, self.mixing, np.inf)).T, 0)
        models = {name: getattr(earlier, name) for name in _MODELS}
        joined = {
            k: x._replace(B=np.hstack([x.B, parts.astype(x.B.dtype)])) for k, x in models.items()
        }
        return dataclasses.replace(earlier, **joined)

    def after(self, fit: Fitting) -> Fitting:
        def fitted(trials: Iterable[Trial]) -> Fit:
            joint, error = fit(trials)
            result = self._separated(joint)
            own = (result.relative_h2_error, result.x0_error or 0) if result.loss == "h2" else ()
            return Fit(result, max([error, *own]))

        return fitted

    def _separated(self, joint: Result) -> Result:
        m, surrogate = self.inputs, surrogate_of(joint)

        def error(model: Model, mixing: np.ndarray) -> tuple[float, float]:
            """The relative H2 error of some mixtures of the inputs, and their norm."""
            full = Surrogate(
                surrogate.model._replace(B=surrogate.model.B @ mixing), 0, "", surrogate.time
            )
            own = surrogate.time.native(shift_model(generator_of(joint, model), joint.shift))
            return full.relative_error(
                own._replace(B=own.B @ mixing)
            ) if full.norm else 0.0, full.norm

        inputs, states = np.eye(joint.D.shape[1], m), np.pad(self.mixing, ((m, 0), (0, 0)))
        models = {name: getattr(joint, name) for name in (*_MODELS, *_SURROGATES)}
        (h2, norm), system = error(joint.model, inputs), self.given
        result = dataclasses.replace(
            joint,
            **{k: x._replace(B=x.B[:, :m].copy()) for k, x in models.items() if x is not None},
            D=system.D.copy(),
            input_names=system.input_names,
            paired=system.is_paired,
            own_ports=joint.own_ports[:, :m],
            relative_h2_error=h2,
            initial_relative_h2_error=error(joint.initial, inputs)[0],
            h2_norm=norm,
            x0=joint.model.B @ states,
            x0_error=max(error(joint.model, x[:, None])[0] for x in states.T),
        )
        if result.window is None:
            return result
        steps, model, steady = steps_of(result), generator_of(result, result.model), None
        if joint.steady_state_error is not None:
            steady = float(gain_errors(gain_of(model), gain_of(steps.system)).max())
        step = float(abs(steps.errors(model, result.window)).max())
        return dataclasses.replace(result, step_error=step, steady_state_error=steady)
