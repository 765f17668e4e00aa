# Push the image of deploy/docker, and put its name below. The claim dtomo-data must be ReadWriteMany.
#
#   dtomo certificates tls && kubectl create secret generic dtomo-tls --from-file=tls
#   kubectl apply -f dtomo.yaml
#   kubectl exec deploy/dtomo-scheduler -- dtomo submit /data/scan.h5 /data/scan.zarr
#   kubectl port-forward deploy/dtomo-scheduler 8787    # the dashboard, which is on the pod's loopback
apiVersion: v1
kind: Service
metadata:
  name: dtomo-scheduler
spec:
  selector: {app: dtomo-scheduler}
  ports:
    - {name: tls, port: 8786}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dtomo-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: dtomo-scheduler}
  template:
    metadata:
      labels: {app: dtomo-scheduler}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: scheduler
          image: dtomo
          args: [serve, --host, 0.0.0.0, --workers, "0", --state, /data/.dtomo-state]
          env:
            - {name: DTOMO_TLS, value: /tls}
          resources:
            limits: {cpu: "2", memory: 4Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - {name: tls, secret: {secretName: dtomo-tls, defaultMode: 288}} # 0440
        - {name: data, persistentVolumeClaim: {claimName: dtomo-data}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dtomo-worker
spec:
  replicas: 4
  selector:
    matchLabels: {app: dtomo-worker}
  template:
    metadata:
      labels: {app: dtomo-worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: worker
          image: dtomo
          args: [worker, "tls://dtomo-scheduler:8786", --threads, "8", --memory-limit, 30GiB]
          env:
            - {name: DTOMO_TLS, value: /tls}
          resources:
            limits: {cpu: "8", memory: 32Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - {name: tls, secret: {secretName: dtomo-tls, defaultMode: 288}}
        - {name: data, persistentVolumeClaim: {claimName: dtomo-data}}
