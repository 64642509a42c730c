# One pod and one volume for one PLC. For the next: sed s/plc1/plc2/g softgauge.yaml | kubectl apply -f -
# docs/runbook.md makes the ConfigMap and the Secret that it mounts.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: softgauge-plc1
  labels: &labels
    app.kubernetes.io/name: softgauge
    app.kubernetes.io/instance: plc1
spec:
  # Never more: two would write to the same tags. A StatefulSet ends the old pod before it starts the new.
  replicas: 1
  serviceName: softgauge-plc1
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch  # or each start would open the private keys to the group
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: softgauge
          image: softgauge:0.2.0
          args: [run, /etc/softgauge/softgauge.toml, --state-dir, /var/lib/softgauge, --log-format=json]
          ports:
            - {name: https, containerPort: 8000}
            - {name: opcua, containerPort: 4840}
          # No probe depends on the PLC: restarting does not mend a cable.
          startupProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 4
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 10
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            # No CPU limit: throttling shows as missed ticks.
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: configuration, mountPath: /etc/softgauge, readOnly: true}
            - {name: secrets, mountPath: /etc/softgauge/secrets, readOnly: true}
            - {name: clients, mountPath: /etc/softgauge/clients, readOnly: true}
            - {name: state, mountPath: /var/lib/softgauge}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: configuration
          configMap: {name: softgauge-plc1}
        - name: secrets
          secret: {secretName: softgauge-plc1, defaultMode: 288}  # 0440
        - name: clients
          configMap: {name: softgauge-plc1-clients, optional: true}
        - name: scratch
          emptyDir: {sizeLimit: 100Mi}
  volumeClaimTemplates:
    # Use block storage: SQLite's locks do not work on a network file system.
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}  # the history's 2 GB, and its copy during a backup
---
apiVersion: v1
kind: Service
metadata:
  name: softgauge-plc1
  labels: &labels
    app.kubernetes.io/name: softgauge
    app.kubernetes.io/instance: plc1
spec:
  selector: *labels
  ports:
    - {name: https, port: 8000, targetPort: https}
    - {name: opcua, port: 4840, targetPort: opcua}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: softgauge-plc1
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: softgauge
      app.kubernetes.io/instance: plc1
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels: {softgauge-client: "true"}
      ports:
        - {port: https}
        - {port: opcua}
