apiVersion: 1

providers:
  - name: spacefluid
    type: file
    options: { path: /etc/spacefluid/dashboards }
