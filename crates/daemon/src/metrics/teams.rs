//! The figures of teams as metrics.

use fleetfit_core::Quantity;
use fleetfit_proto::current::{GetFleetResponse, TeamStatus};
use prometheus::{GaugeVec, Registry, TextEncoder};

use super::{add, opts};

pub(super) fn add_to(all: &Registry, teams: &[TeamStatus]) {
    let gauges = |name, help, labels: &[&str]| add(all, GaugeVec::new(opts(name, help), labels));
    let jobs = gauges("team_jobs", "A team's live jobs.", &["team"]);
    let queued = gauges("team_queued_jobs", "A team's jobs in the queue.", &["team"]);
    let used = gauges(
        "team_resources",
        "What a team's jobs that are not queued ask for.",
        &["team", "resource"],
    );
    let quota = gauges("team_max_resources", "A team's quota.", &["team", "resource"]);
    let budget = gauges("team_budget", "A team's budget.", &["team", "period"]);
    let spent = gauges(
        "team_spent",
        "What a team's jobs have cost in the present period of a budget.",
        &["team", "period"],
    );
    for team in teams {
        jobs.with_label_values(&[&team.name]).set(team.job_count as f64);
        queued.with_label_values(&[&team.name]).set(team.queued_job_count as f64);
        for (gauges, amounts) in [(&used, &team.used), (&quota, &team.max_resources)] {
            for (resource, amount) in amounts {
                let millis = amount.parse().map_or(0, Quantity::millis);
                gauges.with_label_values(&[&team.name, resource]).set(millis as f64 / 1000.0);
            }
        }
        for it in &team.budgets {
            budget.with_label_values(&[&team.name, &it.period]).set(it.limit);
            spent.with_label_values(&[&team.name, &it.period]).set(it.spent);
        }
    }
}

/// The metrics that a team's token may scrape. `fleet` is the fleet's status as that team sees it.
pub(crate) fn of_team(fleet: Option<GetFleetResponse>) -> String {
    let (all, fleet) = (Registry::new(), fleet.unwrap_or_default());
    add_to(&all, &fleet.teams);
    super::servers::add_to(&all, &fleet.servers);
    TextEncoder.encode_to_string(&all.gather()).expect("metrics encode")
}
