//! Prometheus metrics. Every label comes from a fixed set or from the configuration, never from a caller.

use std::time::Duration;

use fleetfit_proto::v1;
use prometheus::core::Collector;
use prometheus::{
    CounterVec, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec,
    IntGauge, Opts, Registry, TextEncoder, exponential_buckets,
};

/// What is counted as it happens. The fleet's own figures are read at each scrape.
pub struct Metrics {
    registry: Registry,
    rpc_seconds: HistogramVec,
    rpc_errors: IntCounterVec,
    provider_seconds: HistogramVec,
    provider_errors: IntCounterVec,
    pub(crate) sync_seconds: Histogram,
    pub(crate) connections: IntGauge,
    pub(crate) connections_refused: IntCounter,
    pub(crate) reload_ok: IntGauge,
    pub(crate) leader: IntGauge,
}

/// What a scrape reads from the leader.
pub(crate) struct Readings {
    pub(crate) fleet: v1::GetFleetResponse,
    pub(crate) pending: usize,
    pub(crate) watchers: usize,
    /// In events, for the watcher that is furthest behind.
    pub(crate) watcher_lag: u64,
}

fn add<C: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<C>) -> C {
    let metric = metric.expect("a valid metric");
    registry.register(Box::new(metric.clone())).expect("a distinct name");
    metric
}

fn opts(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("fleetfit")
}

/// Twelve buckets, each three times the last.
fn timed(name: &str, help: &str, shortest: f64) -> HistogramOpts {
    HistogramOpts::from(opts(name, help))
        .buckets(exponential_buckets(shortest, 3.0, 12).expect("valid buckets"))
}

impl Default for Metrics {
    fn default() -> Self {
        let all = Registry::new();
        let gauge = |name, help| add(&all, IntGauge::with_opts(opts(name, help)));
        let counters = |name, help, labels| add(&all, IntCounterVec::new(opts(name, help), labels));
        let histograms = |opts, labels| add(&all, HistogramVec::new(opts, labels));
        Self {
            rpc_seconds: histograms(
                timed(
                    "rpc_duration_seconds",
                    "Time until a reply begins, waits for VMs included.",
                    1e-4,
                ),
                &["method"],
            ),
            rpc_errors: counters(
                "rpc_errors_total",
                "Calls that failed as a whole.",
                &["method", "code"],
            ),
            provider_seconds: histograms(
                timed("provider_call_duration_seconds", "Time of calls to providers.", 1e-3),
                &["pool", "call"],
            ),
            provider_errors: counters(
                "provider_errors_total",
                "Calls to providers that failed.",
                &["pool", "call", "kind"],
            ),
            sync_seconds: add(
                &all,
                Histogram::with_opts(timed(
                    "sync_duration_seconds",
                    "Time to make a group of events durable.",
                    5e-5,
                )),
            ),
            connections: gauge("connections", "Open connections."),
            connections_refused: add(
                &all,
                IntCounter::with_opts(opts(
                    "connections_refused_total",
                    "Connections over the limit.",
                )),
            ),
            reload_ok: gauge("config_reload_successful", "0 if the last reload was refused."),
            leader: gauge("leader", "1 if this process decides for the fleet."),
            registry: all,
        }
    }
}

impl Metrics {
    pub(crate) fn rpc(&self, method: &str, took: Duration, code: tonic::Code) {
        self.rpc_seconds.with_label_values(&[method]).observe(took.as_secs_f64());
        if code != tonic::Code::Ok {
            self.rpc_errors.with_label_values(&[method, &format!("{code:?}")]).inc();
        }
    }

    pub(crate) fn provider_call(
        &self,
        pool: &str,
        call: &str,
        took: Duration,
        error: Option<&fleetfit_provider::Error>,
    ) {
        self.provider_seconds.with_label_values(&[pool, call]).observe(took.as_secs_f64());
        if let Some(error) = error {
            self.provider_errors
                .with_label_values(&[pool, call, &format!("{:?}", error.kind)])
                .inc();
        }
    }

    /// In Prometheus's text format.
    pub(crate) fn render(&self, readings: Option<Readings>) -> String {
        let mut families = self.registry.gather();
        families.extend(readings.iter().flat_map(|readings| readings.registry().gather()));
        TextEncoder.encode_to_string(&families).expect("metrics encode")
    }
}

impl Readings {
    fn registry(&self) -> Registry {
        let all = Registry::new();
        let gauges =
            |name, help, labels: &[&str]| add(&all, GaugeVec::new(opts(name, help), labels));
        for (name, help, value) in [
            ("revision", "The last committed revision.", self.fleet.revision as f64),
            (
                "pending_operations",
                "Operations waiting for a decision or a sync.",
                self.pending as f64,
            ),
            ("watchers", "Open watches.", self.watchers as f64),
            (
                "watcher_lag_events",
                "How far behind the slowest watcher is.",
                self.watcher_lag as f64,
            ),
        ] {
            gauges(name, help, &[]).with_label_values(&[""; 0]).set(value);
        }

        fn failures(trouble: &Option<v1::Trouble>) -> f64 {
            trouble.as_ref().map_or(0.0, |trouble| trouble.count as f64)
        }
        type Figure = (&'static str, &'static str, fn(&v1::PoolStatus) -> f64);
        let levels: [Figure; 8] = [
            ("jobs", "Live jobs.", |pool| pool.job_count as f64),
            ("lower_bound_vms", "The fewest VMs that could hold the live jobs.", |pool| {
                pool.lower_bound_vm_count as f64
            }),
            ("hourly_price", "What the VMs that exist cost an hour.", |pool| pool.price_per_hour),
            ("stranger_vms", "VMs with this fleet's id that are not in its history.", |pool| {
                pool.stranger_count as f64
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
        let totals: [Figure; 4] = [
            ("vm_seconds_total", "Time that VMs were open.", |pool| pool.vm_seconds),
            (
                "lower_bound_vm_seconds_total",
                "The least VM time that any packing could use.",
                |pool| pool.lower_bound_vm_seconds,
            ),
            ("spent_total", "Money spent, by the configured prices.", |pool| pool.money_spent),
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
        let used = gauges(
            "utilisation_ratio",
            "The share of open capacity in use.",
            &["pool", "resource"],
        );
        for pool in pools() {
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
        all
    }
}
