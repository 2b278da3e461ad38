# Generated from the chart by scripts/generate-manifests.sh.
---
apiVersion: v1
kind: Service
metadata:
  name: "pando"
  labels:
    app.kubernetes.io/name: pando
    app.kubernetes.io/instance: "pando"
    app.kubernetes.io/component: site
    app.kubernetes.io/version: "0.1.0"
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: pando
    app.kubernetes.io/instance: "pando"
    app.kubernetes.io/component: site
  ports:
    - {name: quic, port: 7000, protocol: UDP}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: "pando"
  labels:
    app.kubernetes.io/name: pando
    app.kubernetes.io/instance: "pando"
    app.kubernetes.io/component: site
    app.kubernetes.io/version: "0.1.0"
spec:
  serviceName: "pando"
  replicas: 1
  podManagementPolicy: Parallel
  # Time for a restarted pod to open its store and be dialled again before the next one goes.
  minReadySeconds: 15
  selector:
    matchLabels:
      app.kubernetes.io/name: pando
      app.kubernetes.io/instance: "pando"
      app.kubernetes.io/component: site
  template:
    metadata:
      labels:
        app.kubernetes.io/name: pando
        app.kubernetes.io/instance: "pando"
        app.kubernetes.io/component: site
        "sidecar.istio.io/inject": "false"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
      terminationGracePeriodSeconds: 180
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: pando
              app.kubernetes.io/instance: "pando"
              app.kubernetes.io/component: site
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: pando
              app.kubernetes.io/instance: "pando"
              app.kubernetes.io/component: site
      containers:
        - name: pando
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
          args: [serve, --config, /etc/pando/config/site.toml]
          env:
            - name: PANDO_DEPLOYMENT
              valueFrom:
                configMapKeyRef: {name: "pando", key: deployment}
            - name: PANDO_REGION
              valueFrom:
                configMapKeyRef: {name: "pando", key: region}
            - name: PANDO_SITE_SHARD
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
            - {name: PANDO_SITE_AUTO_REBUILD, value: "true"}
            # Ten seconds of the grace period are left for stopping.
            - {name: PANDO_SITE_STOP_WAIT_S, value: "170"}
          ports:
            - {name: pando-metrics, containerPort: 9379, protocol: TCP}
            - {name: pando-quic, containerPort: 7000, protocol: UDP}
          startupProbe:
            httpGet: {path: /healthz, port: 9379}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: 9379}
            timeoutSeconds: 5
            failureThreshold: 6
          # Ready while it votes, and before the deployment's first start, which `helm install --wait` precedes.
          readinessProbe:
            httpGet: {path: "/readyz?for=site-pod", port: 9379}
            periodSeconds: 1
            timeoutSeconds: 3
          resources:
            limits:
              memory: 2Gi
            requests:
              cpu: 250m
              memory: 512Mi
          volumeMounts:
            - {name: pando-config, mountPath: /etc/pando/config, readOnly: true}
            - {name: pando-tls, mountPath: /etc/pando/tls, readOnly: true}
            - {name: "data", mountPath: /var/lib/pando}
      volumes:
        - name: pando-config
          configMap:
            name: "pando"
        - name: pando-tls
          secret:
            secretName: "pando-site"
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: "10Gi"
---
apiVersion: v1
kind: Service
metadata:
  name: "pando-0"
  labels:
    app.kubernetes.io/name: pando
    app.kubernetes.io/instance: "pando"
    app.kubernetes.io/component: site
    app.kubernetes.io/version: "0.1.0"
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  # An empty site must be reached to be rebuilt, and one that waits its turn to stop still votes.
  publishNotReadyAddresses: true
  selector:
    statefulset.kubernetes.io/pod-name: "pando-0"
  ports:
    - name: quic
      protocol: UDP
      port: 7000
      targetPort: 7000
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: "pando"
  labels:
    app.kubernetes.io/name: pando
    app.kubernetes.io/instance: "pando"
    app.kubernetes.io/component: site
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: pando
      app.kubernetes.io/instance: "pando"
      app.kubernetes.io/component: site
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: "pando"
  labels:
    app.kubernetes.io/name: pando
    app.kubernetes.io/instance: "pando"
    app.kubernetes.io/component: site
    app.kubernetes.io/version: "0.1.0"
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: pando
      app.kubernetes.io/instance: "pando"
      app.kubernetes.io/component: site
  policyTypes: [Ingress, Egress]
  ingress:
    # Peers are in other clusters, and prove themselves by certificate.
    - ports:
        - {protocol: UDP, port: 7000}
    - from: [{"namespaceSelector":{}}]
      ports:
        - {protocol: TCP, port: 9379}
  egress:
    # DNS, and peers on whichever ports a later plan gives them.
    - ports:
        - {protocol: UDP}
        - {protocol: TCP, port: 53}
