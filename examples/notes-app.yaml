# The sample app of docs/guides/kubernetes.md. It is capgate's own stand-in service, which checks nothing.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: notes
spec:
  replicas: 2
  selector:
    matchLabels:
      app: notes
  template:
    metadata:
      labels:
        app: notes
    spec:
      containers:
        - name: notes
          image: capgate:0.1.0
          args: ["demo", "--service-only", "0.0.0.0:7080"]
          ports:
            - containerPort: 7080
---
apiVersion: v1
kind: Service
metadata:
  name: notes
spec:
  selector:
    app: notes
  ports:
    - port: 7080
