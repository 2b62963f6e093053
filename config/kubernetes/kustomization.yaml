# Workers for one job: kubectl apply -k config/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - disruption-budget.yaml
  - service.yaml
# The generated name holds a hash of the file, so editing the job rolls the workers.
configMapGenerator:
  - name: ksketch-job
    files: [job.yaml]
# Build the Dockerfile, push the image, and name it here.
images:
  - name: ksketch
    newName: registry.example.com/ksketch
    newTag: 0.2.0
