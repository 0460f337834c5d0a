apiVersion: apps/v1
kind: Deployment
metadata:
  name: fdrstream-dashboard
spec:
  replicas: 1
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app: fdrstream-dashboard }
  template:
    metadata:
      labels: { app: fdrstream-dashboard }
    spec:
      terminationGracePeriodSeconds: 45  # For the wait below, and then for the requests that are under way.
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
            matchLabels: { app: fdrstream-dashboard }
      containers:
        - name: dashboard
          image: fdrstream:0.3.0
          args: [dashboard, --host, 0.0.0.0]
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
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /secrets, readOnly: true }
            - { name: temporary, mountPath: /tmp }
      volumes:
        - name: temporary
          emptyDir: {}
        - name: secrets
          secret: { secretName: fdrstream, defaultMode: 288 }
---
apiVersion: v1
kind: Service
metadata:
  name: fdrstream-dashboard
spec:
  selector: { app: fdrstream-dashboard }
  ports:
    - { name: web, port: 80, targetPort: web }
