apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ksketch
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ksketch
