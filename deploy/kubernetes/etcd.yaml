# Three etcd members for replicas.yaml, with mutual TLS under an authority of their own.
# It needs the Secret "etcd": see docs/reference/operations.md.
apiVersion: v1
kind: Service
metadata: { name: etcd }
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: etcd }
  ports: [{ name: client, port: 2379 }, { name: peer, port: 2380 }]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: etcd }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: etcd } }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: etcd }
spec:
  replicas: 3
  serviceName: etcd
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: etcd } }
  template:
    metadata: { labels: { app: etcd } }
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
            - { topologyKey: kubernetes.io/hostname, labelSelector: { matchLabels: { app: etcd } } }
      containers:
        - name: etcd
          image: fleetfit-etcd # the etcd target of deploy/Dockerfile; put your own name and tag here
          env: [{ name: POD, valueFrom: { fieldRef: { fieldPath: metadata.name } } }]
          args:
            - --name=$(POD)
            - --data-dir=/data/etcd
            # Every commit is a revision. Without compaction etcd fills its quota and refuses writes.
            - --auto-compaction-mode=periodic
            - --auto-compaction-retention=5m
            - --quota-backend-bytes=4294967296
            - --initial-cluster=etcd-0=https://etcd-0.etcd:2380,etcd-1=https://etcd-1.etcd:2380,etcd-2=https://etcd-2.etcd:2380
            - --initial-advertise-peer-urls=https://$(POD).etcd:2380
            - --advertise-client-urls=https://$(POD).etcd:2379
            - --listen-peer-urls=https://0.0.0.0:2380
            - --listen-client-urls=https://0.0.0.0:2379
            - --listen-metrics-urls=http://0.0.0.0:2381
            - --client-cert-auth
            - --trusted-ca-file=/tls/ca.crt
            - --cert-file=/tls/server.crt
            - --key-file=/tls/server.key
            - --peer-client-cert-auth
            - --peer-trusted-ca-file=/tls/ca.crt
            - --peer-cert-file=/tls/server.crt
            - --peer-key-file=/tls/server.key
          readinessProbe: { httpGet: { path: /health, port: 2381 } }
          resources: { requests: { cpu: 500m, memory: 2Gi } }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts: [{ name: data, mountPath: /data }, { name: tls, mountPath: /tls }]
      volumes: [{ name: tls, secret: { secretName: etcd, defaultMode: 288 } }] # 0440
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 10Gi } } }
