# Three replicas on the etcd of etcd.yaml, in place of single.yaml. It needs three nodes, and the
# Secrets "fleetfit" and "fleetfit-etcd-client": see docs/reference/operations.md.
apiVersion: v1
kind: ConfigMap
metadata: { name: fleetfit }
data:
  fleetfit.toml: |
    # With no [pools], the VMs are mocks. See deploy/config/ec2-gaming.toml.
    log_format = "json"

    [store]
    kind = "etcd"
    endpoints = ["https://etcd-0.etcd:2379", "https://etcd-1.etcd:2379", "https://etcd-2.etcd:2379"]
    prefix = "/fleetfit/main" # another fleet can share the cluster under another prefix
    ca_file = "etcd/ca.crt"
    cert_file = "etcd/client.crt"
    key_file = "etcd/client.key"

    # To run tasks, replicas need a bucket and a key that they share. See docs/reference/tasks.md.
    # [tasks]
    # store = "s3://BUCKET/fleetfit"
    # secret_file = "secrets/tasks.secret"

    [tls]
    cert_file = "secrets/server.crt"
    key_file = "secrets/server.key"
    peer_ca_file = "secrets/ca.crt" # a standby checks the leader against it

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
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: fleetfit }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: fleetfit } }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: fleetfit }
spec:
  replicas: 3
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
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - { topologyKey: kubernetes.io/hostname, labelSelector: { matchLabels: { app: fleetfit } } }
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
          # No replica is ready between leaders, so this outlasts a failover.
          readinessProbe:
            { httpGet: { path: /readyz, port: https, scheme: HTTPS }, periodSeconds: 5, failureThreshold: 4 }
          env:
            - { name: POD, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: FLEETFIT_STORE__ADVERTISE, value: "$(POD).fleetfit-pods:50051" }
          volumeMounts:
            - { name: config, mountPath: /etc/fleetfit }
            - { name: secrets, mountPath: /run/fleetfit/secrets }
            - { name: etcd, mountPath: /run/fleetfit/etcd }
            - { name: scratch, mountPath: /var/lib/fleetfit }
            - { name: tmp, mountPath: /tmp } # for the short-lived keys with which it logs in to VMs
      volumes:
        - { name: config, configMap: { name: fleetfit } }
        - { name: tmp, emptyDir: { medium: Memory, sizeLimit: 64Mi } }
        - { name: secrets, secret: { secretName: fleetfit, defaultMode: 288 } } # 0440
        - { name: etcd, secret: { secretName: fleetfit-etcd-client, defaultMode: 288 } }
        - { name: scratch, emptyDir: {} }
