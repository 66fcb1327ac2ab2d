# For the profile `monitoring` of docker-compose.yml.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: spacefluid
    static_configs:
      - targets: ["service:9100"]
