//! Prometheus metrics. Every label comes from a fixed set or from the configuration, never from a caller.

mod readings;
mod servers;
mod tasks;
mod teams;

use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder, exponential_buckets,
};

pub(crate) use readings::Readings;
pub(crate) use teams::of_team;

/// The metrics that are counted as things happen. The fleet's own figures are instead read at each scrape.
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
    pub(crate) store_trouble: IntGauge,
    expiries: IntGaugeVec,
}

fn add<C: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<C>) -> C {
    let metric = metric.expect("a valid metric");
    registry.register(Box::new(metric.clone())).expect("a distinct name");
    metric
}

fn opts(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("fleetfit")
}

/// Options for a histogram of durations. It has twelve buckets from `shortest` seconds, each three times the last.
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
        let rpc_help = "Time until a reply begins, waits for VMs included.";
        let sync = timed("sync_duration_seconds", "Time to make a group of events durable.", 5e-5);
        let refused = opts("connections_refused_total", "Connections over the limit.");
        let expiry_help = "When the first certificate in a file expires.";
        let expiry = opts("certificate_expiry_timestamp_seconds", expiry_help);
        let trouble_help = "1 if the store hangs, refuses writes, or has lost data.";
        Self {
            rpc_seconds: histograms(timed("rpc_duration_seconds", rpc_help, 1e-4), &["method"]),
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
            sync_seconds: add(&all, Histogram::with_opts(sync)),
            connections: gauge("connections", "Open connections."),
            connections_refused: add(&all, IntCounter::with_opts(refused)),
            reload_ok: gauge("config_reload_successful", "0 if the last reload was refused."),
            leader: gauge("leader", "1 if this process decides for the fleet."),
            store_trouble: gauge("store_trouble", trouble_help),
            expiries: add(&all, IntGaugeVec::new(expiry, &["key"])),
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

    pub(crate) fn set_expiries(&self, expiries: &[(&str, u64)]) {
        self.expiries.reset();
        expiries
            .iter()
            .for_each(|(key, at)| self.expiries.with_label_values(&[key]).set(*at as i64));
    }

    /// Renders all the metrics in Prometheus's text format.
    pub(crate) fn render(&self, readings: Option<Readings>) -> String {
        let mut families = self.registry.gather();
        families.extend(readings.iter().flat_map(|readings| readings.registry().gather()));
        TextEncoder.encode_to_string(&families).expect("metrics encode")
    }
}
