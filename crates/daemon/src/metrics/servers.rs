//! The figures of game servers as metrics.

use fleetfit_proto::current::ServerStatus;
use prometheus::{CounterVec, GaugeVec, Registry};

use super::{add, opts};

type Figure = (&'static str, &'static str, fn(&ServerStatus) -> f64);

const LEVELS: [Figure; 4] = [
    ("servers_wanted", "The unclaimed servers that there should be.", |it| it.wanted_count as f64),
    ("servers_outdated", "Unclaimed servers with earlier settings.", |it| it.outdated_count as f64),
    ("claims_waiting", "Claims that wait for a server.", |it| it.waiting_claim_count as f64),
    ("server_failures", "Unclaimed servers that have failed in a row.", |it| {
        it.trouble.as_ref().map_or(0.0, |trouble| trouble.count as f64)
    }),
];
const TOTALS: [Figure; 4] = [
    ("claims_total", "Claims that got a server.", |it| it.claims_served as f64),
    ("claims_refused_total", "Claims that found no ready server.", |it| it.claims_refused as f64),
    ("claims_waited_total", "Claims that got a server after a wait.", |it| it.claims_waited as f64),
    ("claim_wait_seconds_total", "The time that those claims waited.", |it| it.wait_seconds),
];

pub(super) fn add_to(all: &Registry, statuses: &[ServerStatus]) {
    let help = "Game servers that have not ended.";
    let servers = add(all, GaugeVec::new(opts("servers", help), &["server", "pool", "state"]));
    for it in statuses {
        for (state, count) in [
            ("starting", it.starting_count),
            ("ready", it.ready_count),
            ("claimed", it.claimed_count),
        ] {
            servers.with_label_values(&[&*it.server, &it.pool, state]).set(count as f64);
        }
    }
    for (name, help, read) in LEVELS {
        let metric = add(all, GaugeVec::new(opts(name, help), &["server", "pool"]));
        statuses
            .iter()
            .for_each(|it| metric.with_label_values(&[&it.server, &it.pool]).set(read(it)));
    }
    for (name, help, read) in TOTALS {
        let metric = add(all, CounterVec::new(opts(name, help), &["server", "pool"]));
        statuses
            .iter()
            .for_each(|it| metric.with_label_values(&[&it.server, &it.pool]).inc_by(read(it)));
    }
}
