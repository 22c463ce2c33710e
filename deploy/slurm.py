"""Fit on a Slurm cluster. It needs dask-jobqueue, and the data on a file system that all nodes share.

python deploy/slurm.py QUEUE DATA FORMULA
"""

import sys

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import dlong

queue, data, formula = sys.argv[1:]
# With `security=True` the cluster makes TLS certificates for this run, so no other user can send it code.
with SLURMCluster(queue=queue, cores=8, processes=1, memory="32GB", walltime="01:00:00", security=True) as cluster:
    cluster.scale(jobs=4)
    with Client(cluster) as client, dask.config.set({"dlong.journal": "journals", "dlong.partition-size": "256MB"}):
        client.wait_for_workers(4)  # the memory budget is shared among those that are there when a fit begins
        print(dlong.lmm(formula, data))
