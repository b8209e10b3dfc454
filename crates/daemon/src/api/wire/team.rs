//! A team's status on the wire.

use std::collections::BTreeMap;

use fleetfit_core::{Name, Quantity, TeamStatus};
use fleetfit_proto::{current, message};

pub(in crate::api) fn team(
    TeamStatus { name, spec, jobs, used, spent, .. }: &TeamStatus,
) -> current::TeamStatus {
    let amounts = |all: &BTreeMap<Name, Quantity>| {
        all.iter().map(|(name, it)| (name.to_string(), it.to_string())).collect()
    };
    let budgets = spec.budget.iter().map(|(period, limit)| {
        message!(current::Budget {
            period: period.to_string(),
            limit: *limit,
            spent: spent.get(period).copied().unwrap_or(0.0)
        })
    });
    message!(current::TeamStatus {
        name: name.to_string(),
        job_count: jobs.values().map(|(live, _)| *live as i64).sum(),
        queued_job_count: jobs.values().map(|(_, queued)| *queued as i64).sum(),
        used: amounts(used),
        max_resources: amounts(&spec.max_resources),
        pools: spec.pools.iter().map(ToString::to_string).collect(),
        max_priority: spec.max_priority,
        budgets: budgets.collect(),
    })
}
