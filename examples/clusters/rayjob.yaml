# A study as a KubeRay RayJob (KubeRay 1.6 or later):  kubectl apply -f rayjob.yaml
#
# Build the image from rayproject/ray:2.61.0-py311-cpu, with paropt installed from its checkout,
# your simulator, and the study's folder as /study. The run is kept on the volume, and applying
# this file again, after deleting the RayJob alone, resumes it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: paropt-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: paropt-study
spec:
  entrypoint: paropt run /study/study.toml --backend ray --width 32 --run-dir /runs/study
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          securityContext: {fsGroup: 100}  # the image's user may then write to the volume
          containers:
            - name: head
              image: registry.example.com/my-study:1
              resources:
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: runs, mountPath: /runs}
          volumes:
            - name: runs
              persistentVolumeClaim: {claimName: paropt-runs}
    workerGroupSpecs:
      - groupName: workers
        replicas: 0
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: registry.example.com/my-study:1
                resources:
                  limits: {cpu: "8", memory: 16Gi}
