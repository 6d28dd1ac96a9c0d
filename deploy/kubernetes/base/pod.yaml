# What the scheduler's and the worker's Deployments have in common.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  template:
    spec:
      terminationGracePeriodSeconds: 45 # longer than preStop, shutdown_grace and 5 s more
      automountServiceAccountToken: false
      enableServiceLinks: false # they would add FRESHET_* variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: freshet
          image: freshet
          envFrom:
            - secretRef: {name: freshet} # made from secrets.env
          env:
            - {name: FRESHET_LISTEN, value: ":8080"}
            - {name: FRESHET_LOG_FORMAT, value: json}
            - {name: FRESHET_SHUTDOWN_GRACE, value: 25s}
          ports:
            - {name: http, containerPort: 8080}
          # A migration may run before the first answer.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/freshet, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: freshet}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
