"""One timed task, with whichever jaxred is on the path: TASK SYSTEM. It prints the seconds."""

import sys
import time

import jax

import jaxred

jax.config.update("jax_enable_x64", True)
task, system = sys.argv[1], jaxred.read_system(sys.argv[2])
if task == "palm":
    problem, times = jaxred.prepare(system), []
    for _ in range(4):  # the first of these compiles
        began = time.perf_counter()
        done = int(jaxred.solve(problem, jaxred.Palm(), iterations=300).iterations)
        times.append((time.perf_counter() - began) / done)
    print(min(times))
elif task == "gauss-newton":
    ends = {}
    jaxred.reduce(
        system,
        loss="h2",
        iterations=8,
        progress=lambda done, *_: ends.setdefault(done, time.perf_counter()),
    )
    first, last = min(done for done in ends if done > 0), max(ends)
    print((ends[last] - ends[first]) / (last - first))
elif "/" in task:
    (name, call), problem, times = task.split("/"), jaxred.prepare(system), []
    for _ in range(1 if call == "first" else 4):
        began = time.perf_counter()
        if "_" in name:
            getattr(jaxred, name)(problem)
        else:
            method = jaxred.Palm(name) if name.islower() else getattr(jaxred, name)()
            jax.block_until_ready(jaxred.solve(problem, method, iterations=100))
        times.append(time.perf_counter() - began)
    print(min(times))
else:
    began = time.perf_counter()
    jaxred.prepare(system)
    print(time.perf_counter() - began)
