# Generated from the chart by scripts/generate-manifests.sh.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: any-target
spec:
  jobTemplate:
    spec:
      template:
        spec:
          initContainers:
            - name: pando
              # A native sidecar: it starts before the app and stops after it.
              restartPolicy: Always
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
              args: [serve, --config, /etc/pando/config/sidecar.toml]
              env:
                - name: PANDO_DEPLOYMENT
                  valueFrom:
                    configMapKeyRef: {name: "pando", key: deployment}
                - name: PANDO_REGION
                  valueFrom:
                    configMapKeyRef: {name: "pando", key: region}
              ports:
                - {name: pando-metrics, containerPort: 9379, protocol: TCP}
              startupProbe:
                httpGet: {path: /healthz, port: 9379}
                periodSeconds: 1
                failureThreshold: 60
              livenessProbe:
                httpGet: {path: /healthz, port: 9379}
                timeoutSeconds: 5
                failureThreshold: 6
              readinessProbe:
                httpGet: {path: /readyz, port: 9379}
                periodSeconds: 5
                timeoutSeconds: 3
              resources:
                limits:
                  memory: 1Gi
                requests:
                  cpu: 100m
                  memory: 128Mi
              volumeMounts:
                - {name: pando-config, mountPath: /etc/pando/config, readOnly: true}
                - {name: pando-tls, mountPath: /etc/pando/tls, readOnly: true}
          volumes:
            - name: pando-config
              configMap:
                name: "pando"
            - name: pando-tls
              secret:
                secretName: "pando-sidecar"
