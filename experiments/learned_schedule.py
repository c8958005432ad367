"""Learn a step schedule by reverse mode through `solve` on some networks, and test it on others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import arguments, load, panels, publish, title
from networks import neighbours

import jaxred

jax.config.update("jax_enable_x64", True)
args = arguments(__doc__)
iterations, epochs, count = (3, 2, 1) if args.quick else (20, 40, 12)


class Schedule(NamedTuple):
    """The step of the rule `curvature`, times a factor for each iteration."""

    logarithms: jax.Array

    def init(self, block: jaxred.steps.Block) -> tuple[Any, ...]:
        return jnp.array(0), jaxred.steps.Curvature().init(block)

    def update(self, block: jaxred.steps.Block, state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, inner = state
        _, inner, info = jaxred.steps.Curvature().update(block, inner)
        size = jnp.exp(self.logarithms[k]) * info.step_size
        return block.descend(size), (k + 1, inner), info._replace(step_size=size)


def method(logarithms: jax.Array) -> jaxred.Palm:
    return jaxred.Palm(dict(zip("ABC", map(Schedule, logarithms), strict=True)), "signs")


def last_error(method: jaxred.Palm, problem: jaxred.Problem) -> jax.Array:
    return jaxred.solve(problem, method, iterations=iterations).history.error[-1]


def generated(first_seed: int) -> list[jaxred.Problem]:
    systems = (jaxred.System(**neighbours(first_seed + k)) for k in range(count))
    return [jaxred.prepare(system) for system in systems]


gradient = jax.jit(jax.grad(lambda x, problem: jnp.log(last_error(method(x), problem))))
training, untrained = generated(0), jnp.zeros((3, iterations))
# Near a step that overshoots the gradient is huge, so each network's is cut to one length.
clipped = jax.jit(lambda g: jnp.nan_to_num(g / jnp.maximum(jnp.linalg.norm(g), 1)))
adam = optax.adam(optax.cosine_decay_schedule(0.1, epochs))
learned, state = untrained, adam.init(untrained)
for _ in range(epochs):
    change, state = adam.update(sum(clipped(gradient(learned, x)) for x in training), state)
    learned += change

sets = {f"{count} training networks": training, f"{count} others of their kind": generated(100)}
for name in ([] if args.quick else ["heat:100", "les-miserables"]) + args.files:
    sets[title(name)] = [jaxred.prepare(load(name))]
methods = {"Untrained": method(untrained), "Learned": method(learned)}
if not args.quick:
    methods["Backtracking"] = jaxred.Palm("backtracking", "signs")
errors = [[[last_error(x, p) for p in group] for x in methods.values()] for group in sets.values()]
rows = [[name, *np.exp(np.log(x).mean(1))] for name, x in zip(sets, errors, strict=True)]
figure, ((ax,),) = panels(1, 1)
ax.semilogy(np.exp(learned.T), label=list("ABC"))
ax.set(xlabel="iteration", ylabel="learned factor")
ax.legend()
publish(args.out, "learned_schedule", ["Networks", *methods], rows, figure)
