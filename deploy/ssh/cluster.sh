#!/bin/bash
# A scheduler on this machine and a worker on each host, over mutual TLS, until Ctrl-C:
#
#     cluster.sh /shared/dtomo-tls node1 node2 node3
#     dtomo submit SCAN OUT.zarr --scheduler /shared/dtomo-tls/scheduler.json --tls /shared/dtomo-tls
#
# The folder, the scans and dtomo itself must be at the same paths on all hosts. DTOMO_HOST is the name that they
# reach this machine by.
set -euo pipefail

if [ $# -lt 2 ]; then
    echo "usage: $0 CERTIFICATE_FOLDER HOST..." >&2
    exit 2
fi
tls=$(realpath -m "$1")
shift
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

[ -e "$tls/ca.pem" ] || dtomo certificates "$tls"
rm -f "$tls/scheduler.json"
dtomo serve --host "${DTOMO_HOST:-$(hostname)}" --workers 0 --tls "$tls" --scheduler-file "$tls/scheduler.json" &
scheduler=$!
for host in "$@"; do
    # A worker ends by itself once the scheduler has been gone for two minutes.
    worker=("$(command -v dtomo)" worker "$tls/scheduler.json" --tls "$tls" --patience 120)
    ssh -n -o BatchMode=yes -- "$host" "$(printf '%q ' "${worker[@]}")" &
done
wait $scheduler
