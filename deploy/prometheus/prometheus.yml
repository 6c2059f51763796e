# For the fabric of compose.yaml. The alerts and dashboards rely on the names of the two jobs.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: coflow-coordinator
    static_configs:
      - targets: ["coordinator:7471"]

  - job_name: coflow-agent
    static_configs:
      - targets: ["agent-a:7473", "agent-b:7475"]
