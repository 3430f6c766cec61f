# For the cluster in kuberay.yaml: the front itself, and the shards wherever it says they are.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - ../prometheus/alerts.yml

alerting:
  alertmanagers:
    - file_sd_configs:
        - files: [../prometheus/alertmanagers.yml]

scrape_configs:
  - job_name: spectrad
    static_configs:
      - targets: ["spectrad:9410"]
    http_sd_configs:
      - url: http://spectrad:9410/api/shards
        refresh_interval: 15s
