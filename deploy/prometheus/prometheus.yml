# Scrapes a dashboard on this machine. Add one target for each site.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: capbit # the first alert looks for this name
    static_configs:
      - targets: ["127.0.0.1:8080"]
