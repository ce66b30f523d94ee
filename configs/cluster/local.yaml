# Your own machines. Each needs rsync, ssh on port 22, and a python3 of 3.11 or later with venv.
# Ray refuses a node whose Python differs from the head's, even in its last number.
#
#   make wheel && ray up configs/cluster/local.yaml
#
# `ray stop`, below, ends every Ray process of this user on these machines.
cluster_name: raysolve
auth_mode: token

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11]

auth:
  ssh_user: ubuntu
  # It is copied to the head, which sets up the workers. Make one for this cluster alone.
  ssh_private_key: ~/.ssh/raysolve

# Paths on the right are relative to where `ray up` runs: the top of the repository.
file_mounts:
  ~/raysolve-dist/raysolve-0.1.0-py3-none-any.whl: dist/raysolve-0.1.0-py3-none-any.whl
  ~/raysolve-dist/constraints.txt: configs/cluster/constraints.txt

setup_commands:
  - test -d ~/raysolve-env || python3 -m venv ~/raysolve-env
  - grep -q raysolve-env ~/.bashrc || echo 'source ~/raysolve-env/bin/activate' >> ~/.bashrc
  - pip install --constraint ~/raysolve-dist/constraints.txt ~/raysolve-dist/*.whl
  # A rebuilt wheel has the same version, which pip would take as already installed.
  - pip install --force-reinstall --no-deps ~/raysolve-dist/*.whl
  - raysolve compile
head_setup_commands: []

# The dashboard listens on the head's loopback only. `ray dashboard` tunnels to it.
head_start_ray_commands:
  - ray stop
  # With this provider, Ray 2.61's default autoscaler (v2) never sets the workers up.
  - >-
    ulimit -n "$(ulimit -Hn)"; RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n "$(ulimit -Hn)"; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
