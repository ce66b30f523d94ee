# Four machines on Google Cloud. `ray up` needs google-api-python-client and your credentials.
# Replace your-project, which stands here twice.
#
#   make wheel && ray up configs/cluster/gcp.yaml
#
# They cost money until `ray down`.
cluster_name: raysolve
auth_mode: token
max_workers: 3

provider:
  type: gcp
  project_id: your-project
  region: us-west1
  availability_zone: us-west1-a

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 16}
    node_config: &machine
      machineType: n2-standard-16
      disks:
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 200
            sourceImage: projects/ubuntu-os-cloud/global/images/family/ubuntu-2404-lts-amd64
  worker:
    min_workers: 3
    max_workers: 3
    resources: {CPU: 16}
    node_config:
      <<: *machine
      # `ray up` makes this account, but gives it only to the head. Through this scope, workers
      # can use the project's buckets and nothing else.
      serviceAccounts:
        - email: ray-autoscaler-sa-v1@your-project.iam.gserviceaccount.com
          scopes: ["https://www.googleapis.com/auth/devstorage.read_write"]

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
  - pip install 'google-api-python-client>=2.100,<3' cryptography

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
