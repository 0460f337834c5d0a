apiVersion: apps/v1
kind: Deployment
metadata:
  name: fdrstream-gateway
spec:
  replicas: 2
  progressDeadlineSeconds: 3600
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app: fdrstream-gateway }
  template:
    metadata:
      labels: { app: fdrstream-gateway }
    spec:
      terminationGracePeriodSeconds: 45  # For the wait below, and then for the requests that are under way.
      automountServiceAccountToken: false
      enableServiceLinks: false  # They would set FDRSTREAM_GATEWAY_PORT to a URL.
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
            matchLabels: { app: fdrstream-gateway }
      containers:
        - name: gateway
          image: fdrstream:0.3.0
          args: [gateway, --host, 0.0.0.0, --data, /data, --log-format, json]
          env:
            - { name: SQLITE_TMPDIR, value: /data }  # Or a first fill would sort in memory.
          envFrom:
            - configMapRef: { name: fdrstream }
          ports:
            - { name: web, containerPort: 8050 }
          startupProbe:
            httpGet: { path: /healthz, port: web }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: web }
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 8
          # A new pod gets no request until it has read the topics, which takes a minute or two for a million experiments.
          # While Kafka is away the pod stays in, and goes on serving reads.
          readinessProbe:
            httpGet: { path: /readyz/reads, port: web }
            periodSeconds: 5
            timeoutSeconds: 5
          # Requests keep coming until every node has heard that the pod is leaving.
          lifecycle:
            preStop:
              exec: { command: [sleep, "10"] }
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /secrets, readOnly: true }
            - { name: data, mountPath: /data }
      volumes:
        - name: data  # It outlasts a container's restart. Nothing is lost with the pod.
          emptyDir: {}
        - name: secrets
          secret: { secretName: fdrstream, defaultMode: 288 }
---
apiVersion: v1
kind: Service
metadata:
  name: fdrstream-gateway
spec:
  selector: { app: fdrstream-gateway }
  ports:
    - { name: web, port: 80, targetPort: web }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fdrstream-gateway
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app: fdrstream-gateway }
