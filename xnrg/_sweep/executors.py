"""What can be known of an executor's workers."""

import math

from .._types import DaskClient


def worker_count(executor: DaskClient) -> int:
    """How many chunks it runs at once. A cluster counts the workers that it still waits for."""
    if not hasattr(executor, "get_executor"):
        return getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", 1)
    planned = len(getattr(executor.cluster, "plan", ()))
    return max(sum(executor.nthreads().values()), planned)


def worker_memory(client: DaskClient) -> float:
    """The largest memory limit among a Dask cluster's workers, if they have any yet."""
    workers = client.scheduler_info()["workers"].values()
    return max((worker.get("memory_limit") or math.inf for worker in workers), default=math.inf)
