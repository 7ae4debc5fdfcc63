# One run on Kubernetes, with KubeRay 1.5.1 or later. NOT LAUNCHED: only its entrypoint has been run, as a
# Ray Job. Build the Dockerfile, put its name on the `image` line, then:
#   kubectl apply -f deploy/ray/rayjob.yaml
#   kubectl logs -f job/driftmesh
# The results are on the claim driftmesh-results, which outlives the cluster.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: driftmesh-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: driftmesh
spec:
  # Ray sets RAY_ADDRESS for the job, so it needs no --address. It runs on the head.
  entrypoint: driftmesh run rain --set runtime.actors=4 --out results/rain
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams: {}
      template:
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: head
              image: &image REGISTRY/driftmesh:latest
              resources: &resources
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: results, mountPath: /home/ray/results}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: driftmesh-results}
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                resources: *resources
