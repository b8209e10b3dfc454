# One daemon on a volume. It needs the Secret "fleetfit": see docs/reference/operations.md.
apiVersion: v1
kind: ConfigMap
metadata: { name: fleetfit }
data:
  fleetfit.toml: |
    # With no [pools], the VMs are mocks. See deploy/config/ec2-gaming.toml.
    log_format = "json"

    [tls]
    cert_file = "secrets/server.crt"
    key_file = "secrets/server.key"

    [auth.tokens]
    monitor = { role = "read", file = "secrets/read.token" }
    orchestrator = { role = "place", file = "secrets/place.token" }
    operator = { role = "admin", file = "secrets/admin.token" }
---
apiVersion: v1
kind: Service
metadata: { name: fleetfit }
spec:
  selector: { app: fleetfit }
  ports: [{ name: grpc, port: 50051 }, { name: https, port: 9151 }]
---
apiVersion: v1
kind: Service
metadata: { name: fleetfit-pods }
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: fleetfit }
  ports: [{ name: grpc, port: 50051 }, { name: https, port: 9151 }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: fleetfit }
spec:
  replicas: 1 # a second would be a separate fleet; see replicas.yaml
  serviceName: fleetfit-pods
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: fleetfit } }
  template:
    metadata: { labels: { app: fleetfit } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: fleetfit
          image: fleetfit # built from deploy/Dockerfile; put your own name and tag here
          args: [serve, --config, /etc/fleetfit/fleetfit.toml]
          workingDir: /run/fleetfit # where the settings' relative paths start
          ports: [{ name: grpc, containerPort: 50051 }, { name: https, containerPort: 9151 }]
          # /healthz answers during recovery, so no startup probe is needed.
          livenessProbe: { httpGet: { path: /healthz, port: https, scheme: HTTPS }, timeoutSeconds: 5 }
          resources: { requests: { cpu: 500m, memory: 1Gi } }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          readinessProbe: { httpGet: { path: /readyz, port: https, scheme: HTTPS }, periodSeconds: 2 }
          volumeMounts:
            - { name: config, mountPath: /etc/fleetfit }
            - { name: secrets, mountPath: /run/fleetfit/secrets }
            - { name: data, mountPath: /var/lib/fleetfit }
            - { name: tmp, mountPath: /tmp } # for the short-lived keys with which it logs in to VMs
      volumes:
        - { name: config, configMap: { name: fleetfit } }
        - { name: tmp, emptyDir: { medium: Memory, sizeLimit: 64Mi } }
        - { name: secrets, secret: { secretName: fleetfit, defaultMode: 288 } } # 0440
  volumeClaimTemplates:
    - metadata: { name: data } # also holds the logs and files of tasks, unless tasks.store names a bucket
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 10Gi } } }
