# A Ray cluster on AWS. UNTRIED: this file passes Ray's schema, but has never been launched.
# Install boto3, set up your credentials, fill in both ImageId lines, then, from the project's root:
#   make wheel && driftmesh up deploy/ray/aws.yaml
# The machines cost money until `driftmesh down`.
cluster_name: driftmesh
max_workers: 2
provider:
  type: aws
  region: eu-central-1
  cache_stopped_nodes: false  # `down` terminates the machines rather than stopping them
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config:
      InstanceType: m6i.large
      ImageId: ami-REPLACE  # Ubuntu 24.04 in your region
      # Ubuntu's image has a disk of 8 GB, which the system, the libraries and pip's downloads nearly halve.
      # A run's journal and results go on the head's disk too.
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 30, VolumeType: gp3}
  worker:
    min_workers: 2
    max_workers: 2
    resources: {}
    node_config:
      InstanceType: m6i.large
      ImageId: ami-REPLACE
      BlockDeviceMappings: *disk

file_mounts:
  ~/driftmesh-wheels: ./dist
  ~/driftmesh-install.sh: ./deploy/ray/install.sh
  ~/.ray/auth_token: ~/.ray/auth_token  # `driftmesh up` makes one, and so does `ray get-auth-token --generate`
cluster_synced_files: [~/.driftmesh-ray]  # the head's version of Ray, which the workers then install
setup_commands:
  - sudo apt-get update && sudo apt-get -o DPkg::Lock::Timeout=300 install -y python3-venv
  - sh ~/driftmesh-install.sh
head_setup_commands:
  - pip install boto3
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
    ray start --head --port=6379 --include-dashboard=false --object-store-memory=100000000
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
    ray start --address=$RAY_HEAD_IP:6379 --object-store-memory=100000000
