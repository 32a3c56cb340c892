# A Ray cluster for codispatch on machines of your own, for `ray up cluster.yaml`. docs/cluster.md has the steps.
# Set the addresses and the user. The machines need SSH, rsync and the same Python, to the patch.
cluster_name: codispatch
auth_mode: token  # It keeps out other clients but encrypts nothing, so use a private network.

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: ubuntu
  # ssh_private_key: ~/.ssh/id_ed25519

# Build the wheel first: pip wheel --no-deps -w dist .
file_mounts:
  ~/codispatch/dist: ./dist
  ~/codispatch/constraints.txt: ./constraints.txt

setup_commands:
  - python3 -m venv ~/codispatch/venv
  - ~/codispatch/venv/bin/pip install -c ~/codispatch/constraints.txt ~/codispatch/dist/codispatch-*.whl
  # A new build may have the version of the one that is installed.
  - ~/codispatch/venv/bin/pip install --force-reinstall --no-deps ~/codispatch/dist/codispatch-*.whl
  # Ray's own commands on a node expect to find `ray`.
  - grep -q codispatch/venv ~/.bashrc || echo 'export PATH=~/codispatch/venv/bin:$PATH' >> ~/.bashrc

# The head runs the driver and takes no workers. Remove --num-cpus to let it work too.
head_start_ray_commands:
  - ~/codispatch/venv/bin/ray stop
  - >-
    RAY_USAGE_STATS_REPORT_URL=off ~/codispatch/venv/bin/ray start --head --port=6379 --num-cpus=0
    --include-dashboard=false --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/codispatch/venv/bin/ray stop
  - ~/codispatch/venv/bin/ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
