# Four machines on AWS. `ray up` needs boto3, your credentials, and the roles of aws-roles.yaml.
#
#   make wheel && ray up configs/cluster/aws.yaml
#
# They cost money until `ray down`.
cluster_name: raysolve
auth_mode: token
max_workers: 3

provider:
  type: aws
  region: us-west-2
  availability_zone: us-west-2a  # one zone, since the nodes talk in every epoch
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config: &machine
      InstanceType: m7i.4xlarge
      ImageId: resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      IamInstanceProfile: {Name: raysolve-head}
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200, VolumeType: gp3}
  worker:
    min_workers: 3
    max_workers: 3
    resources: {}
    node_config:
      <<: *machine
      IamInstanceProfile: {Name: raysolve-worker}

# Paths on the right are relative to where `ray up` runs: the top of the repository.
file_mounts:
  ~/raysolve-dist/raysolve-0.1.0-py3-none-any.whl: dist/raysolve-0.1.0-py3-none-any.whl
  ~/raysolve-dist/constraints.txt: configs/cluster/constraints.txt

setup_commands:
  # A new machine is still installing its own updates.
  - cloud-init status --wait || true
  - sudo apt-get update && sudo apt-get install --yes python3-venv
  - test -d ~/raysolve-env || python3 -m venv ~/raysolve-env
  - grep -q raysolve-env ~/.bashrc || echo 'source ~/raysolve-env/bin/activate' >> ~/.bashrc
  - pip install --constraint ~/raysolve-dist/constraints.txt ~/raysolve-dist/*.whl
  # A rebuilt wheel has the same version, which pip would take as already installed.
  - pip install --force-reinstall --no-deps ~/raysolve-dist/*.whl
  - raysolve compile
head_setup_commands:
  - pip install 'boto3>=1.34,<2'

# The dashboard listens on the head's loopback only. `ray dashboard` tunnels to it.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n "$(ulimit -Hn)";
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n "$(ulimit -Hn)"; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
