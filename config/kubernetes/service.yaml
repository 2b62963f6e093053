# Only for Prometheus to find each worker's /metrics. Workers never talk to each other.
apiVersion: v1
kind: Service
metadata:
  name: ksketch
  labels:
    app.kubernetes.io/name: ksketch
spec:
  clusterIP: None
  # A worker that is not ready is the one whose metrics are wanted most.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: ksketch
  ports:
    - name: http
      port: 9464
      targetPort: http
