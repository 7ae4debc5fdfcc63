# A Ray cluster on machines that you have. Fill in `provider` and `auth`, then, from the project's root:
#   make wheel && driftmesh up deploy/ray/on-premises.yaml
# Each host needs sshd, rsync, and the same Python (3.11 or later) with venv. Ray opens ports on all
# interfaces, so keep the hosts behind a firewall.
cluster_name: driftmesh
provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]
auth:
  ssh_user: ubuntu
  # Ray copies this key to the head and leaves it there, so make one for the cluster alone.
  ssh_private_key: ~/.ssh/driftmesh-cluster

file_mounts:
  ~/driftmesh-wheels: ./dist
  ~/driftmesh-install.sh: ./deploy/ray/install.sh
  ~/.ray/auth_token: ~/.ray/auth_token  # `driftmesh up` makes one, and so does `ray get-auth-token --generate`
cluster_synced_files: [~/.driftmesh-ray]  # the head's version of Ray, which the workers then install
setup_commands:
  - sh ~/driftmesh-install.sh

# The default autoscaler (v2) counts the head as a worker, and so starts one too few.
# Each host takes the address at which SSH reached it, which holds with several interfaces or no route out.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --include-dashboard=false --object-store-memory=100000000
    --node-ip-address=$(echo $SSH_CONNECTION | cut -d' ' -f3)
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
    ray start --address=$RAY_HEAD_IP:6379 --object-store-memory=100000000
    --node-ip-address=$(echo $SSH_CONNECTION | cut -d' ' -f3)
