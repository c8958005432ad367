"""Spread a batch of runs over four CPU devices: PROCESSES INDEX PORT. Prints the errors."""

import json
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxred

processes, index, port = map(int, sys.argv[1:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4 // processes)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, processes, index, coordinator_bind_address=address, initialization_timeout=120
    )

problem = jax.device_get(jaxred.prepare(jaxred.example("heat:8")))
sharding = NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch"))
values = np.array([1.0, 3.0, 10.0, 100.0])
batch = jax.make_array_from_callback(values.shape, sharding, lambda part: values[part])


def error(c):
    return jaxred.solve(problem, jaxred.Palm(c1=c, c2=c), iterations=3).history.error[-1]


errors = jax.jit(jax.vmap(error), out_shardings=sharding)(batch)
gathered = multihost_utils.process_allgather(errors, tiled=True)
print(json.dumps({"devices": len(errors.sharding.device_set), "errors": gathered.tolist()}))
