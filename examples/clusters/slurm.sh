#!/bin/bash
# Runs a study on several SLURM nodes:  sbatch slurm.sh path/to/study.toml [flags of paropt run]
# First activate the environment that has paropt. Keep that and the study on a shared disk.
# When the time is up, the same sbatch again resumes. On one node, plain `paropt run` will do.
#
#SBATCH --job-name=paropt
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=12:00:00
# Ray assumes that it has a node's whole memory, so ask for whole nodes.
#SBATCH --exclusive
#SBATCH --mem=0
# If a node other than the first fails, the study goes on with the rest.
#SBATCH --no-kill
set -euo pipefail

# This Ray has its own token, folder and ports, so no other Ray on the nodes is in its way.
random() { python -c "import secrets; print(secrets.token_hex($1))"; }
free_port() { python -c 'import socket; print(socket.create_server(("", 0)).getsockname()[1])'; }
RAY_AUTH_TOKEN=$(random 32) RAY_TMPDIR=/tmp/ray-$(random 4)
export RAY_AUTH_TOKEN RAY_TMPDIR RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
log=ray-$SLURM_JOB_ID.log # what Ray prints; it is kept only if Ray fails
seconds_to_start=300

# This script runs on the head. Its name may resolve to 127.0.1.1 here, so another node is asked.
head=$SLURMD_NODENAME others=$((SLURM_JOB_NUM_NODES - 1))
if ((others)); then
  ip=$(srun --nodes=1 --ntasks=1 --exclude="$head" printenv SLURM_LAUNCH_NODE_IPADDR)
else
  ip=127.0.0.1
  export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 # which keeps Ray on loopback
fi
port=$(free_port)

# With --block, Ray stays within its job step, and SLURM ends it with the job. Ray is killed
# outright, because it has nothing to save and would take half a minute to stop by itself.
on_node='
  set -m
  mkdir -p -m 700 "$RAY_TMPDIR"
  "$@" &
  trap "kill -KILL -$! 2> /dev/null; wait; rm -rf $RAY_TMPDIR" EXIT
  trap "exit 0" TERM
  wait $! || echo "Ray has ended on $SLURMD_NODENAME."'

start_ray() {
  local count=$1 where=$2
  shift 2
  srun --nodes="$count" --ntasks="$count" "$where" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    --no-kill --kill-on-bad-exit=0 --wait=0 bash -c "$on_node" - \
    ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --dashboard-agent-listen-port=0 \
    --min-worker-port=0 --max-worker-port=0 "$@" >> "$log" 2>&1 &
}

await_nodes() {
  until (($(grep -c "Ray runtime started" "$log") >= $1)); do
    if grep -q "Ray has ended" "$log" || ! kill -0 $! || ((SECONDS > seconds_to_start)); then
      tail -n 40 "$log"
      echo "Ray has not started on every node, so the study was not run. See $PWD/$log." >&2
      exit 1
    fi
    sleep 0.5
  done
}

stop_ray() {
  scancel --signal=TERM "$SLURM_JOB_ID" 2> /dev/null || true # every step, but not this script
  local deadline=$((SECONDS + 10))
  while [ -n "$(jobs -rp)" ] && ((SECONDS < deadline)); do sleep 0.2; done
}

: > "$log"
trap stop_ray EXIT
start_ray 1 --nodelist="$head" --head --node-ip-address="$ip" --port="$port" \
  --include-dashboard=false --ray-client-server-port="$(free_port)"
await_nodes 1
if ((others)); then
  start_ray "$others" --exclude="$head" --address="$ip:$port"
  await_nodes "$SLURM_JOB_NUM_NODES"
fi

# At the time limit paropt gets SIGTERM too. The trap makes this script wait while it saves the run.
trap : TERM
code=0
paropt run --address "$ip:$port" "$@" || code=$?
((code != 0)) && grep -q "Ray has ended" "$log" || rm "$log"
exit $code
