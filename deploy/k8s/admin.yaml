# Generated from the chart by scripts/generate-manifests.sh.
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: "pando-admin"
  labels:
    app.kubernetes.io/name: pando
    app.kubernetes.io/instance: "pando"
    app.kubernetes.io/component: admin
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: pando
      app.kubernetes.io/instance: "pando"
      app.kubernetes.io/component: admin
  template:
    metadata:
      labels:
        app.kubernetes.io/name: pando
        app.kubernetes.io/instance: "pando"
        app.kubernetes.io/component: admin
        "sidecar.istio.io/inject": "false"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
      # As process 1, sleep ignores SIGTERM.
      terminationGracePeriodSeconds: 1
      containers:
        - name: admin
          command: [sleep, infinity]
          image: "pando:0.1.0"
          imagePullPolicy: "IfNotPresent"
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          env:
            - name: PANDO_DEPLOYMENT
              valueFrom:
                configMapKeyRef: {name: "pando", key: deployment}
          resources:
            requests: {cpu: 10m, memory: 64Mi}
            limits: {memory: 1Gi}
          workingDir: /etc/pando/config
          volumeMounts:
            - {name: pando-config, mountPath: /etc/pando/config, readOnly: true}
            - {name: pando-tls, mountPath: /etc/pando/tls, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: pando-config
          configMap:
            name: "pando"
        - name: pando-tls
          secret:
            secretName: "pando-admin"
        - {name: scratch, emptyDir: {}}
