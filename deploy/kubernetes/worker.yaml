apiVersion: apps/v1
kind: Deployment
metadata:
  name: fdrstream-worker
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app: fdrstream-worker }
  template:
    metadata:
      labels: { app: fdrstream-worker }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "6066"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # They would set FDRSTREAM_DASHBOARD_PORT to a URL.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: fdrstream-worker }
      containers:
        - name: worker
          image: fdrstream:0.3.0
          args: [worker, --web-host, 0.0.0.0, --log-format, json]
          envFrom:
            - configMapRef: { name: fdrstream }
          ports:
            - { name: web, containerPort: 6066 }
          startupProbe:
            httpGet: { path: /healthz, port: web }
            periodSeconds: 2
            failureThreshold: 30
          # Fails only for the worker's own faults. An outage elsewhere fails readiness, and kills nothing.
          livenessProbe:
            httpGet: { path: /healthz, port: web }
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: { path: /readyz, port: web }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 2
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /secrets, readOnly: true }
      volumes:
        - name: secrets
          secret: { secretName: fdrstream, defaultMode: 288 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fdrstream-worker
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow  # Or one paused partition would block every node's drain.
  selector:
    matchLabels: { app: fdrstream-worker }
