#!/bin/bash
#SBATCH --job-name=dtomo
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#
# One reconstruction, with a worker on every node of the allocation, over mutual TLS:
#
#     sbatch --nodes 4 --cpus-per-task 32 --mem 120G --time 8:00:00 reconstruct.sbatch SCAN OUT.zarr [FLAGS]
#
# dtomo must be on the PATH, and SCAN and OUT on a file system that all nodes share. A job that is requeued, or
# submitted again, goes on from its checkpoint.
set -euo pipefail

scan=$1 out=$2
shift 2
run=$(mktemp -d "$PWD/.dtomo-$SLURM_JOB_ID-XXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$run"' EXIT

export DTOMO_TLS=$run/tls
dtomo certificates "$DTOMO_TLS" --days 30
dtomo serve --host "$(hostname)" --port 0 --workers 0 --scheduler-file "$run/scheduler.json" --state "$run/state" &
until [ -s "$run/scheduler.json" ]; do
    kill -0 $!
    sleep 1
done

cores=${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}
memory=()
if [ "${SLURM_MEM_PER_NODE:-0}" -gt 0 ]; then
    memory=(--memory-limit "$((SLURM_MEM_PER_NODE * 85 / 100))MiB") # the rest is for the scheduler
fi
srun --overlap --no-kill --kill-on-bad-exit=0 --cpus-per-task "$cores" \
    dtomo worker "$run/scheduler.json" --threads "$cores" "${memory[@]}" &

dtomo reconstruct "$scan" "$out" --scheduler "$run/scheduler.json" --min-workers "$SLURM_JOB_NUM_NODES" --resume "$@"
