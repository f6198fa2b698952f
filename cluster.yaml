# An autoscaling Ray cluster on AWS. With no study running, only the head is up.
#
#   pip install boto3
#   ray up cluster.yaml           # also copies your token, ~/.ray/auth_token, to the nodes
#   ray dashboard cluster.yaml    # an SSH tunnel to http://127.0.0.1:8265; leave it open
#   paropt submit study.toml --address http://127.0.0.1:8265
#   ray down cluster.yaml         # fetch first: the runs are on the head's disk
cluster_name: paropt
auth_mode: token
max_workers: 8
upscaling_speed: 2.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

# The image pins Ray and Python, which must be the same on every node.
docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: ray
  run_options:
    - --ulimit nofile=65536:65536
  head_run_options:
    - --volume paropt-runs:/home/ray/paropt-runs  # outlasts the container

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # it runs the solver, and no evaluation
    node_config:
      InstanceType: m6i.xlarge
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256}
  worker:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      InstanceMarketOptions:
        MarketType: spot  # the points of a reclaimed node are run again

# Install your simulator here, as in: sudo apt-get update && sudo apt-get install -y ngspice
# paropt needs no line: `paropt submit` ships it.
setup_commands: []
head_setup_commands:
  - sudo chown ray /home/ray/paropt-runs
  - pip install "boto3>=1.34"
worker_setup_commands: []

# The variable gives pip half an hour for a study's requirements.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_JOB_START_TIMEOUT_SECONDS=1800
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
