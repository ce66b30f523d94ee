# One fit on four pods, which end with it. It needs KubeRay 1.6 or later, the image that the
# Dockerfile here builds, and a volume claim named raysolve that all pods can mount, with the
# data in its folder train/. The model, logs and checkpoint go to its folder out/.
#
#   kubectl apply --filename configs/cluster/kuberay-job.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: raysolve
spec:
  entrypoint: python cluster_train.py /data/train --nodes 4 --out /data/out
  shutdownAfterJobFinishes: true
  backoffLimit: 2  # a new attempt resumes from the checkpoint
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP  # the dashboard is not exposed outside Kubernetes
      rayStartParams: {disable-usage-stats: "true"}
      template: &pod
        spec:
          # The image runs as the user ray, of group 100, and a new volume belongs to root.
          securityContext: {fsGroup: 100, fsGroupChangePolicy: OnRootMismatch}
          containers:
            - name: ray
              image: YOUR_REGISTRY/raysolve:0.1.0
              resources:
                requests: {cpu: "16", memory: 60Gi}
                limits: {cpu: "16", memory: 60Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: raysolve}
    workerGroupSpecs:
      - groupName: workers
        replicas: 3
        minReplicas: 3
        maxReplicas: 3
        rayStartParams: {}
        template: *pod
