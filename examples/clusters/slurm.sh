#!/bin/bash
# Runs a study on several SLURM nodes:  sbatch slurm.sh path/to/study.toml [flags of paropt run]
# Activate the environment with paropt first. It and the study must be on a shared disk.
# When the time is up, the same sbatch again resumes. On one node, plain `paropt run` will do.
#
#SBATCH --job-name=paropt
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=12:00:00
# symmetric-run ends with `ray stop`, which would end any other Ray of yours on a shared node.
#SBATCH --exclusive
set -euo pipefail

# All nodes read the token from ~/.ray/auth_token. Keep it out of this job's output.
export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
ray get-auth-token --generate > /dev/null

nodes=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
address="${nodes%%$'\n'*}:6379"

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  ray symmetric-run --address "$address" --min-nodes "$SLURM_JOB_NUM_NODES" \
  --num-cpus="$SLURM_CPUS_PER_TASK" -- \
  paropt run --address "$address" "$@"
