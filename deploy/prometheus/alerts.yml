# docs/reference/operations.md says what to do about each.
groups:
  - name: fleetfit
    rules:
      - alert: FleetfitDown
        expr: up{job=~"fleetfit.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The daemon cannot be scraped." }
      - alert: FleetfitNoLeader
        expr: max by (job) (fleetfit_leader) == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "No process decides for the fleet." }
      - alert: FleetfitStoreTrouble
        expr: fleetfit_store_trouble > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The store hangs, refuses writes, or has lost data." }
      - alert: FleetfitCertificateExpiring
        expr: fleetfit_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations: { summary: "A certificate expires within 14 days." }
      # A streak outlasts the demand for VMs, so there must be some.
      - alert: FleetfitLaunchesFailing
        expr: >-
          max by (job, pool) (fleetfit_launch_failure_streak) >= 3
          and on (job, pool) sum by (job, pool) (increase(fleetfit_vms_opened_total[15m]) + ignoring (state) fleetfit_vms{state="starting"}) > 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "VMs are not starting." }
      - alert: FleetfitLaunchesPaused
        expr: max by (job, pool) (fleetfit_launches_paused) > 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "No VM is launched, since it could not be found or stopped." }
      - alert: FleetfitNetworkSuspected
        expr: max by (job, pool) (fleetfit_network_suspected) > 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Most VMs fail their health probes." }
      - alert: FleetfitStraysLinger
        expr: max by (job, pool) (fleetfit_stray_vms - fleetfit_stranger_vms) > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "Lost or leftover instances are still billed." }
      - alert: FleetfitStopsFailing
        expr: max by (job, pool) (fleetfit_stop_failure_streak) >= 3
        for: 10m
        labels: { severity: critical }
        annotations: { summary: "VMs cannot be stopped, and are still billed." }
      - alert: FleetfitListingsFailing
        expr: max by (job, pool) (fleetfit_list_failure_streak) >= 3
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The provider cannot be listed, so changes to VMs go unseen." }
      - alert: FleetfitCallsRefused
        expr: sum by (job, code) (rate(fleetfit_rpc_errors_total{code=~"Unavailable|ResourceExhausted"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Calls keep meeting a limit or a busy daemon." }
      - alert: FleetfitStrangers
        expr: max by (job, pool) (fleetfit_stranger_vms) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "VMs that the fleet has no record of are being billed." }
      - alert: FleetfitTasksPaused
        expr: fleetfit_tasks_paused == 1
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "No task starts, because their store is full or does not work." }
      - alert: FleetfitServersFailing
        expr: fleetfit_server_failures >= 3
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Servers {{ $labels.server }} in pool {{ $labels.pool }} die or never get ready." }
      - alert: FleetfitSlowSync
        expr: histogram_quantile(0.99, rate(fleetfit_sync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The store is slow, and every write waits for it." }
      - alert: FleetfitWatcherBehind
        expr: fleetfit_watcher_lag_events > 100000
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A watcher is far behind." }
      - alert: FleetfitConnectionsRefused
        expr: increase(fleetfit_connections_refused_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Connections are over the limit." }
      - alert: FleetfitReloadRefused
        expr: fleetfit_config_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The last reload was refused, and a restart may fail too." }
      - alert: FleetfitLoosePacking
        expr: sum by (job, pool) (fleetfit_vms) > 2 * sum by (job, pool) (fleetfit_lower_bound_vms) + 5
        for: 60m
        labels: { severity: info }
        annotations: { summary: "The pool has far more VMs than its jobs need." }
