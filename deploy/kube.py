"""Fit on Kubernetes. It needs dask-kubernetes, the Dask operator, and deploy/Dockerfile's image in a registry.

python deploy/kube.py IMAGE s3://bucket/visits FORMULA
"""

import sys

from dask_kubernetes.operator import KubeCluster
from distributed import Client

import dlong

image, data, formula = sys.argv[1:]
size = {"cpu": "4", "memory": "16Gi"}
with (
    KubeCluster(name="dlong", image=image, n_workers=4, resources={"requests": size, "limits": size}) as cluster,
    Client(cluster) as client,
):
    client.wait_for_workers(4)  # the memory budget is shared among those that are there when a fit begins
    print(dlong.lmm(formula, data))
