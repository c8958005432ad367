"""Systems whose rows are spread over the processes of an MPI job, and held by PETSc."""

from jaxred.distributed.reduction import with_distributed_task
from jaxred.distributed.system import DistributedSystem
from jaxred.pipeline.kinds.choice import with_task

with_task.register(DistributedSystem, with_distributed_task)
