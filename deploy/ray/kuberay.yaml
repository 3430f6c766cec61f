# Needs KubeRay 1.6 or later, a storage class that offers ReadWriteMany, and an image with Ray in it:
#   docker build -f deploy/container/Dockerfile --build-arg 'EXTRAS=[cluster]' -t spectrad:cluster .
apiVersion: v1
kind: ConfigMap
metadata:
  name: spectrad
data:
  spectrad.toml: |
    listen = ["tcp://0.0.0.0:5555"]
    publish = "tcp://0.0.0.0:5556"
    http = "0.0.0.0:9410"
    state_dir = "/var/lib/spectrad"
    log_format = "json"
    workers = 2

    [cluster]
    shards = 6
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: spectrad-state
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 10Gi
---
apiVersion: v1
kind: Service
metadata:
  name: spectrad
spec:
  selector:
    app.kubernetes.io/component: spectrad-front
  ports:
    - { name: samples, port: 5555 }
    - { name: spectra, port: 5556 }
    - { name: http, port: 9410 }
---
# The job is the front, and runs on the head. If the head is lost, KubeRay starts the whole job again.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: spectrad
spec:
  entrypoint: spectrad cluster /etc/spectrad/spectrad.toml
  backoffLimit: 1000
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0" # as in the image
    authOptions: { mode: token } # KubeRay makes the token and hands it to every pod
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # no shards here
        disable-usage-stats: "true"
      template:
        metadata:
          labels:
            app.kubernetes.io/component: spectrad-front
        spec: &pod
          securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
          containers:
            - name: ray
              image: spectrad:cluster
              env:
                - { name: RAY_USAGE_STATS_ENABLED, value: "0" }
              resources:
                requests: { cpu: "4", memory: 4Gi }
                limits: { cpu: "4", memory: 4Gi }
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
              # KubeRay's own probes call wget, which the image lacks.
              readinessProbe: &probe
                httpGet: { path: /api/local_raylet_healthz, port: 52365 }
                initialDelaySeconds: 15
                timeoutSeconds: 5
                failureThreshold: 12
              livenessProbe: *probe
              volumeMounts:
                - { name: config, mountPath: /etc/spectrad, readOnly: true }
                - { name: state, mountPath: /var/lib/spectrad }
          volumes:
            - { name: config, configMap: { name: spectrad } }
            - { name: state, persistentVolumeClaim: { claimName: spectrad-state } }
    workerGroupSpecs:
      - groupName: shards
        replicas: 3
        minReplicas: 3
        maxReplicas: 3
        rayStartParams: {}
        template:
          spec: *pod
