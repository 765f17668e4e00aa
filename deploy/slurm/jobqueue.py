"""One reconstruction on workers that dask-jobqueue gets from Slurm. It needs dtomo's jobqueue extra.

    python jobqueue.py SCAN OUT.zarr --jobs 8 --cores 32 --memory 120GiB --walltime 2:00:00

The scheduler lives in this process. Workers that reach their time limit are replaced.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import dtomo

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan")
    parser.add_argument("out")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=8)
    parser.add_argument("--memory", default="16GiB")
    parser.add_argument("--walltime", default="1:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--host", help="the address that the compute nodes reach this machine at")
    given = parser.parse_args()

    with (
        SLURMCluster(
            cores=given.cores,
            processes=1,  # the kernels release the GIL, and threads share their blocks
            memory=given.memory,
            walltime=given.walltime,
            queue=given.queue,
            security=True,  # mutual TLS, with certificates made for this run
            shared_temp_directory=".",
            scheduler_options={"dashboard_address": "127.0.0.1:8787"} | ({"host": given.host} if given.host else {}),
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum_jobs=given.jobs, maximum_jobs=given.jobs)
        patience = {"min_workers": given.jobs, "worker_timeout": 24 * 3600}  # the queue may be long
        print(dtomo.reconstruct(given.scan, given.out, client=client, resume=True, **patience))
