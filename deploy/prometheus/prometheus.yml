global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # One job for each fleet, with a name that starts with "fleetfit". List every replica.
  - job_name: fleetfit
    scheme: https
    tls_config: { ca_file: /run/secrets/ca.crt }
    authorization: { credentials_file: /run/secrets/read.token }
    static_configs:
      - targets: ["fleetfit:9151"]
