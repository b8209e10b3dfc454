//! The fleet's own figures as metrics. They are read afresh at each scrape.

use fleetfit_proto::current;
use prometheus::{CounterVec, GaugeVec, Registry};

use super::{add, opts};

/// What a scrape reads from the leader.
pub(crate) struct Readings {
    pub(crate) fleet: current::GetFleetResponse,
    pub(crate) tasks: fleetfit_tasks::Readings,
    pub(crate) pending: usize,
    pub(crate) watchers: usize,
    /// How many events the slowest watcher is behind.
    pub(crate) watcher_lag: u64,
}

impl Readings {
    pub(super) fn registry(&self) -> Registry {
        let all = Registry::new();
        let gauges =
            |name, help, labels: &[&str]| add(&all, GaugeVec::new(opts(name, help), labels));
        let (pending, lag) = (self.pending as f64, self.watcher_lag as f64);
        for (name, help, value) in [
            ("revision", "The last committed revision.", self.fleet.revision as f64),
            ("pending_operations", "Operations waiting for a decision or a sync.", pending),
            ("watchers", "Open watches.", self.watchers as f64),
            ("watcher_lag_events", "How far behind the slowest watcher is.", lag),
        ] {
            gauges(name, help, &[]).with_label_values(&[""; 0]).set(value);
        }

        fn failures(trouble: &Option<current::Trouble>) -> f64 {
            trouble.as_ref().map_or(0.0, |trouble| trouble.count as f64)
        }
        type Figure = (&'static str, &'static str, fn(&current::PoolStatus) -> f64);
        let levels: [Figure; 17] = [
            ("jobs", "Live jobs.", |pool| pool.job_count as f64),
            ("lower_bound_vms", "The fewest VMs that could hold the live jobs.", |pool| {
                pool.lower_bound_vm_count as f64
            }),
            ("hourly_price", "What the VMs that exist cost an hour.", |pool| pool.price_per_hour),
            ("stranger_vms", "VMs with this fleet's id that are not in its history.", |pool| {
                pool.stranger_count as f64
            }),
            ("stray_vms", "Instances that may be running and are no VM's.", |pool| {
                pool.stray_count as f64
            }),
            ("outdated_vms", "Open VMs that were launched with other settings.", |pool| {
                pool.outdated_vm_count as f64
            }),
            ("held_vms", "VMs that are held after a restore.", |pool| pool.held_vm_count as f64),
            ("stranded_jobs", "Waiting jobs that the limits keep from a VM.", |pool| {
                pool.stranded_job_count as f64
            }),
            ("moving_jobs", "Jobs that hold two places.", |pool| pool.moving_job_count as f64),
            ("queued_jobs", "Jobs in the queue.", |pool| pool.queued_job_count as f64),
            (
                "first_queued_timestamp_seconds",
                "When the first job in the queue arrived, or 0.",
                |pool| {
                    let arrival = pool.first_queued_job.as_ref().and_then(|job| job.create_time);
                    arrival.unwrap_or_default().seconds as f64
                },
            ),
            ("launches_paused", "1 if a new VM could not be found or stopped.", |pool| {
                u8::from(!pool.launch_pause.is_empty()).into()
            }),
            ("network_suspected", "1 if most VMs fail their health probes.", |pool| {
                u8::from(pool.probe_trouble.is_some()).into()
            }),
            ("pool_shut_down", "1 if the pool refuses new jobs.", |pool| {
                u8::from(pool.shut_down).into()
            }),
            ("launch_failure_streak", "Failures since a VM last became ready.", |pool| {
                failures(&pool.launch_trouble)
            }),
            ("list_failure_streak", "Listings in a row that failed.", |pool| {
                failures(&pool.list_trouble)
            }),
            ("stop_failure_streak", "Terminations in a row that failed.", |pool| {
                failures(&pool.stop_trouble)
            }),
        ];
        let totals: [Figure; 6] = [
            ("vm_seconds_total", "Time that VMs were open.", |pool| pool.vm_seconds),
            (
                "lower_bound_vm_seconds_total",
                "The least VM time that any packing could use.",
                |pool| pool.lower_bound_vm_seconds,
            ),
            ("spent_total", "Money spent, by the configured prices.", |pool| pool.money_spent),
            ("lower_bound_spent_total", "The least money that any packing could spend.", |pool| {
                pool.lower_bound_money
            }),
            ("moves_total", "Moves that were confirmed.", |pool| pool.moves_made as f64),
            ("vms_opened_total", "VMs opened.", |pool| pool.vms_opened as f64),
        ];
        let pools = || self.fleet.pools.iter();
        for (name, help, read) in levels {
            let gauge = gauges(name, help, &["pool"]);
            pools().for_each(|pool| gauge.with_label_values(&[&pool.name]).set(read(pool)));
        }
        for (name, help, read) in totals {
            let counter = add(&all, CounterVec::new(opts(name, help), &["pool"]));
            pools().for_each(|pool| counter.with_label_values(&[&pool.name]).inc_by(read(pool)));
        }
        let vms = gauges("vms", "VMs that have not stopped.", &["pool", "state"]);
        let help = "The share of open capacity in use.";
        let used = gauges("utilisation_ratio", help, &["pool", "resource"]);
        let offering = ["pool", "vm_type", "zone", "cause"];
        let failed =
            gauges("offering_failures", "Failures in a row of an offering in doubt.", &offering);
        let help = "When an offering in doubt is due for a probe.";
        let retry = gauges("offering_retry_timestamp_seconds", help, &offering);
        for pool in pools() {
            for doubt in &pool.doubts {
                let cause =
                    doubt.cause().as_str_name().trim_start_matches("DOUBT_CAUSE_").to_lowercase();
                let labels = [&pool.name, &doubt.vm_type, &doubt.zone, &cause];
                failed.with_label_values(&labels).set(doubt.failure_count as f64);
                retry
                    .with_label_values(&labels)
                    .set(doubt.retry_time.unwrap_or_default().seconds as f64);
            }
            let counts = [
                pool.starting_vm_count,
                pool.ready_vm_count,
                pool.draining_vm_count,
                pool.stopping_vm_count,
            ];
            for (state, count) in
                ["starting", "ready", "draining", "stopping"].into_iter().zip(counts)
            {
                vms.with_label_values(&[&pool.name, state]).set(count as f64);
            }
            pool.utilisation.iter().for_each(|(resource, share)| {
                used.with_label_values(&[&pool.name, resource]).set(*share)
            });
        }
        super::servers::add_to(&all, &self.fleet.servers);
        super::teams::add_to(&all, &self.fleet.teams);
        super::tasks::add_to(&all, &self.tasks);
        all
    }
}
