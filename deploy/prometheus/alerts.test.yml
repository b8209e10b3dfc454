# promtool test rules alerts.test.yml
# Each alert fires for the job "fleetfit", and not for the nearly identical "fleetfit-ok".
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="fleetfit",instance="a"}', values: 0x90 }
      - { series: 'up{job="fleetfit-ok",instance="a"}', values: 1x90 }
    alert_rule_test:
      - { alertname: FleetfitDown, eval_time: 1m }
      - alertname: FleetfitDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: fleetfit, instance: a, severity: critical }
            exp_annotations: { summary: "The daemon cannot be scraped." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_leader{job="fleetfit",instance="a"}', values: 0x90 }
      - { series: 'fleetfit_leader{job="fleetfit",instance="b"}', values: 0x90 }
      - { series: 'fleetfit_leader{job="fleetfit-ok",instance="a"}', values: 0x90 }
      - { series: 'fleetfit_leader{job="fleetfit-ok",instance="b"}', values: 1x90 }
    alert_rule_test:
      - { alertname: FleetfitNoLeader, eval_time: 1m }
      - alertname: FleetfitNoLeader
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: fleetfit, severity: critical }
            exp_annotations: { summary: "No process decides for the fleet." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_launch_failure_streak{job="fleetfit",pool="p"}', values: 3x90 }
      - { series: 'fleetfit_vms_opened_total{job="fleetfit",pool="p"}', values: 3x90 }
      - { series: 'fleetfit_vms{job="fleetfit",pool="p",state="starting"}', values: 1x90 }
      - { series: 'fleetfit_launch_failure_streak{job="fleetfit-ok",pool="p"}', values: 3x90 }
      - { series: 'fleetfit_vms_opened_total{job="fleetfit-ok",pool="p"}', values: 3x90 }
      - { series: 'fleetfit_vms{job="fleetfit-ok",pool="p",state="starting"}', values: 0x90 }
    alert_rule_test:
      - { alertname: FleetfitLaunchesFailing, eval_time: 4m }
      - alertname: FleetfitLaunchesFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fleetfit, pool: p, severity: critical }
            exp_annotations: { summary: "VMs are not starting." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_stop_failure_streak{job="fleetfit",pool="p"}', values: 3x90 }
      - { series: 'fleetfit_stop_failure_streak{job="fleetfit-ok",pool="p"}', values: 2x90 }
    alert_rule_test:
      - { alertname: FleetfitStopsFailing, eval_time: 9m }
      - alertname: FleetfitStopsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: { job: fleetfit, pool: p, severity: critical }
            exp_annotations: { summary: "VMs cannot be stopped, and are still billed." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_list_failure_streak{job="fleetfit",pool="p"}', values: 3x90 }
      - { series: 'fleetfit_list_failure_streak{job="fleetfit-ok",pool="p"}', values: 2x90 }
    alert_rule_test:
      - { alertname: FleetfitListingsFailing, eval_time: 4m }
      - alertname: FleetfitListingsFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fleetfit, pool: p, severity: critical }
            exp_annotations: { summary: "The provider cannot be listed, so changes to VMs go unseen." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_rpc_errors_total{job="fleetfit",instance="a",code="Unavailable"}', values: 0+5x90 }
      - { series: 'fleetfit_rpc_errors_total{job="fleetfit",instance="a",code="NotFound"}', values: 0+5x90 }
      - { series: 'fleetfit_rpc_errors_total{job="fleetfit-ok",instance="a",code="Unavailable"}', values: 5x90 }
      - { series: 'fleetfit_rpc_errors_total{job="fleetfit-ok",instance="a",code="NotFound"}', values: 0+5x90 }
    alert_rule_test:
      - { alertname: FleetfitCallsRefused, eval_time: 9m }
      - alertname: FleetfitCallsRefused
        eval_time: 12m
        exp_alerts:
          - exp_labels: { job: fleetfit, code: Unavailable, severity: warning }
            exp_annotations: { summary: "Calls keep meeting a limit or a busy daemon." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_stranger_vms{job="fleetfit",pool="p"}', values: 1x90 }
      - { series: 'fleetfit_stranger_vms{job="fleetfit-ok",pool="p"}', values: 0x90 }
    alert_rule_test:
      - { alertname: FleetfitStrangers, eval_time: 14m }
      - alertname: FleetfitStrangers
        eval_time: 17m
        exp_alerts:
          - exp_labels: { job: fleetfit, pool: p, severity: warning }
            exp_annotations: { summary: "VMs that the fleet has no record of are being billed." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_sync_duration_seconds_bucket{job="fleetfit",instance="a",le="0.1"}', values: 0x90 }
      - { series: 'fleetfit_sync_duration_seconds_bucket{job="fleetfit",instance="a",le="1"}', values: 0+60x90 }
      - { series: 'fleetfit_sync_duration_seconds_bucket{job="fleetfit",instance="a",le="+Inf"}', values: 0+60x90 }
      - { series: 'fleetfit_sync_duration_seconds_bucket{job="fleetfit-ok",instance="a",le="0.1"}', values: 0+60x90 }
      - { series: 'fleetfit_sync_duration_seconds_bucket{job="fleetfit-ok",instance="a",le="1"}', values: 0+60x90 }
      - { series: 'fleetfit_sync_duration_seconds_bucket{job="fleetfit-ok",instance="a",le="+Inf"}', values: 0+60x90 }
    alert_rule_test:
      - { alertname: FleetfitSlowSync, eval_time: 9m }
      - alertname: FleetfitSlowSync
        eval_time: 12m
        exp_alerts:
          - exp_labels: { job: fleetfit, instance: a, severity: warning }
            exp_annotations: { summary: "The store is slow, and every write waits for it." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_watcher_lag_events{job="fleetfit",instance="a"}', values: 200000x90 }
      - { series: 'fleetfit_watcher_lag_events{job="fleetfit-ok",instance="a"}', values: 500x90 }
    alert_rule_test:
      - { alertname: FleetfitWatcherBehind, eval_time: 4m }
      - alertname: FleetfitWatcherBehind
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fleetfit, instance: a, severity: warning }
            exp_annotations: { summary: "A watcher is far behind." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_connections_refused_total{job="fleetfit",instance="a"}', values: 0+1x90 }
      - { series: 'fleetfit_connections_refused_total{job="fleetfit-ok",instance="a"}', values: 7x90 }
    alert_rule_test:
      - { alertname: FleetfitConnectionsRefused, eval_time: 4m }
      - alertname: FleetfitConnectionsRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fleetfit, instance: a, severity: warning }
            exp_annotations: { summary: "Connections are over the limit." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_config_reload_successful{job="fleetfit",instance="a"}', values: 0x90 }
      - { series: 'fleetfit_config_reload_successful{job="fleetfit-ok",instance="a"}', values: 1x90 }
    alert_rule_test:
      - { alertname: FleetfitReloadRefused, eval_time: 4m }
      - alertname: FleetfitReloadRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fleetfit, instance: a, severity: warning }
            exp_annotations: { summary: "The last reload was refused, and a restart may fail too." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_vms{job="fleetfit",pool="p",state="ready"}', values: 26x90 }
      - { series: 'fleetfit_lower_bound_vms{job="fleetfit",pool="p"}', values: 10x90 }
      - { series: 'fleetfit_vms{job="fleetfit-ok",pool="p",state="ready"}', values: 25x90 }
      - { series: 'fleetfit_lower_bound_vms{job="fleetfit-ok",pool="p"}', values: 10x90 }
    alert_rule_test:
      - { alertname: FleetfitLoosePacking, eval_time: 59m }
      - alertname: FleetfitLoosePacking
        eval_time: 62m
        exp_alerts:
          - exp_labels: { job: fleetfit, pool: p, severity: info }
            exp_annotations: { summary: "The pool has far more VMs than its jobs need." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_launches_paused{job="fleetfit",pool="p"}', values: 1x90 }
      - { series: 'fleetfit_launches_paused{job="fleetfit-ok",pool="p"}', values: 0x90 }
    alert_rule_test:
      - { alertname: FleetfitLaunchesPaused, eval_time: 4m }
      - alertname: FleetfitLaunchesPaused
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fleetfit, pool: p, severity: critical }
            exp_annotations: { summary: "No VM is launched, since it could not be found or stopped." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_network_suspected{job="fleetfit",pool="p"}', values: 1x90 }
      - { series: 'fleetfit_network_suspected{job="fleetfit-ok",pool="p"}', values: 0x90 }
    alert_rule_test:
      - { alertname: FleetfitNetworkSuspected, eval_time: 4m }
      - alertname: FleetfitNetworkSuspected
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fleetfit, pool: p, severity: critical }
            exp_annotations: { summary: "Most VMs fail their health probes." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_stray_vms{job="fleetfit",pool="p"}', values: 1x90 }
      - { series: 'fleetfit_stranger_vms{job="fleetfit",pool="p"}', values: 0x90 }
      - { series: 'fleetfit_stray_vms{job="fleetfit-ok",pool="p"}', values: 1x90 }
      - { series: 'fleetfit_stranger_vms{job="fleetfit-ok",pool="p"}', values: 1x90 }
    alert_rule_test:
      - { alertname: FleetfitStraysLinger, eval_time: 29m }
      - alertname: FleetfitStraysLinger
        eval_time: 32m
        exp_alerts:
          - exp_labels: { job: fleetfit, pool: p, severity: warning }
            exp_annotations: { summary: "Lost or leftover instances are still billed." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_store_trouble{job="fleetfit",instance="a"}', values: 1x90 }
      - { series: 'fleetfit_store_trouble{job="fleetfit-ok",instance="a"}', values: 0x90 }
    alert_rule_test:
      - alertname: FleetfitStoreTrouble
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: fleetfit, instance: a, severity: critical }
            exp_annotations: { summary: "The store hangs, refuses writes, or has lost data." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_certificate_expiry_timestamp_seconds{job="fleetfit",key="k"}', values: 1210200x90 }
      - { series: 'fleetfit_certificate_expiry_timestamp_seconds{job="fleetfit-ok",key="k"}', values: 9000000x90 }
    alert_rule_test:
      - { alertname: FleetfitCertificateExpiring, eval_time: 9m }
      - alertname: FleetfitCertificateExpiring
        eval_time: 11m
        exp_alerts:
          - exp_labels: { job: fleetfit, key: k, severity: warning }
            exp_annotations: { summary: "A certificate expires within 14 days." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_tasks_paused{job="fleetfit"}', values: 1x90 }
      - { series: 'fleetfit_tasks_paused{job="fleetfit-ok"}', values: 0x90 }
    alert_rule_test:
      - { alertname: FleetfitTasksPaused, eval_time: 4m }
      - alertname: FleetfitTasksPaused
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: fleetfit, severity: critical }
            exp_annotations: { summary: "No task starts, because their store is full or does not work." }
  - interval: 1m
    input_series:
      - { series: 'fleetfit_server_failures{job="fleetfit",server="arena",pool="eu"}', values: 3x90 }
      - { series: 'fleetfit_server_failures{job="fleetfit",server="arena",pool="us"}', values: 2x90 }
    alert_rule_test:
      - { alertname: FleetfitServersFailing, eval_time: 4m }
      - alertname: FleetfitServersFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: fleetfit, server: arena, pool: eu, severity: critical }
            exp_annotations: { summary: "Servers arena in pool eu die or never get ready." }
