# An image for KubeRay. NOT BUILT: no Docker was at hand. From the project's root:
#   make wheel && docker build -f deploy/ray/Dockerfile -t REGISTRY/driftmesh:latest dist
FROM python:3.12-slim-bookworm
# Keep this the same as rayVersion in rayjob.yaml.
ARG RAY_VERSION=2.61.0

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
# Ray's job server is part of its `default` extra.
COPY driftmesh-*.whl /tmp/wheels/
RUN pip install --no-cache-dir /tmp/wheels/driftmesh-*.whl "ray[default]==$RAY_VERSION"

RUN useradd --create-home --uid 1000 ray
USER 1000
WORKDIR /home/ray
# Without this file, Ray's head asks cloud metadata addresses where it is.
RUN echo '{}' >ray_bootstrap_config.yaml
ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
