apiVersion: 1

datasources:
  - name: spacefluid
    uid: spacefluid
    type: grafana-postgresql-datasource
    isDefault: true
    url: postgres:5432
    user: grafana
    secureJsonData: { password: grafana }
    jsonData: { database: sensors, sslmode: disable, postgresVersion: 1500, timeInterval: 1s }
