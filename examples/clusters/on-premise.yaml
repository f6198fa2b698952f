# A Ray cluster on Linux machines of your own, each with SSH and python3.11.
# Fill in the addresses and the user. Then, as with cluster.yaml:
#
#   ray up on-premise.yaml
#   ray dashboard on-premise.yaml
#   paropt submit study.toml --address http://127.0.0.1:8265
cluster_name: paropt-on-premise
auth_mode: token

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: your-user

# Set both to the number of worker_ips. The machines are there anyway, so nothing needs to scale.
min_workers: 2
max_workers: 2

# Python must be the same on every machine, down to the patch.
setup_commands:
  - test -d ~/ray-env || python3.11 -m venv ~/ray-env
  - ~/ray-env/bin/pip install "ray[default]==2.61.0"
  - grep -q ray-env ~/.bashrc || echo 'export PATH=~/ray-env/bin:$PATH' >> ~/.bashrc

# RAY_JOB_START_TIMEOUT_SECONDS gives pip half an hour for a study's requirements.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_JOB_START_TIMEOUT_SECONDS=1800
    ray start --head --port=6379 --num-cpus=0 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
