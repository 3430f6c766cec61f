global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

alerting:
  alertmanagers:
    - file_sd_configs:
        - files: [alertmanagers.yml]

scrape_configs:
  - job_name: spectrad
    file_sd_configs:
      - files: [targets.yml]
