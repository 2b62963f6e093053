# A Deployment, not a StatefulSet: a worker has no disk and no identity.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ksketch
  labels:
    app.kubernetes.io/name: ksketch
spec:
  replicas: 3
  strategy:
    rollingUpdate:
      # A worker that refuses an edited job never becomes ready, so the old ones all keep running.
      # The same stops a rolling update from the first release. For that one, see docs/upgrading.md.
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ksketch
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ksketch
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      # A Service named kafka would otherwise fill the environment with KAFKA_ variables.
      enableServiceLinks: false
      # Time to commit and leave the groups.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ksketch
      containers:
        - name: worker
          image: ksketch
          args: [run, /etc/ksketch/job.yaml, --http, "0.0.0.0:9464", --log-format, json]
          envFrom:
            - secretRef:
                name: ksketch
                optional: true
          ports:
            - name: http
              containerPort: 9464
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: job
              mountPath: /etc/ksketch
              readOnly: true
      volumes:
        - name: job
          configMap:
            name: ksketch-job
