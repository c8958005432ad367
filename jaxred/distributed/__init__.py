"""Systems whose rows are spread over the processes of an MPI job, and held by PETSc."""

from jaxred.distributed.reduction import reduce_distributed
from jaxred.distributed.system import DistributedSystem
from jaxred.pipeline.reduction import reduced

reduced.register(DistributedSystem, reduce_distributed)
