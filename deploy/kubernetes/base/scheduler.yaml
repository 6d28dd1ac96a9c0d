# Every scheduler serves the API. One of them leads, and starts the scheduled syncs.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: freshet-scheduler
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/component: scheduler
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: scheduler
      containers:
        - name: freshet
          args: [scheduler]
          env:
            - {name: GOMEMLIMIT, value: 400MiB}
          readinessProbe: # webhooks need only PostgreSQL, and many are never sent again
            httpGet: {path: "/readyz?exclude=redis", port: http}
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          lifecycle:
            preStop: # until the Service has stopped sending requests here
              sleep: {seconds: 5}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: freshet-scheduler
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/component: scheduler
---
apiVersion: v1
kind: Service
metadata:
  name: freshet
spec:
  selector:
    app.kubernetes.io/component: scheduler
  ports:
    - {name: http, port: 80, targetPort: http}
