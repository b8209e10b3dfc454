//! A pool's status, and its troubles, on the wire.

use fleetfit_core::{Failure, PoolStatus, Standing};
use fleetfit_proto::{MAX_BATCH, current, message};

use super::{doubts, job, labels, resources, time};
use crate::node::Login;
use crate::reconciler::Findings;

pub(in crate::api) fn pool(
    status: &PoolStatus,
    findings: &Findings,
    login: Option<&Login>,
) -> current::PoolStatus {
    let (spec, usage) = (&status.spec, &status.usage);
    let kept = || status.strays.iter().filter(|stray| stray.is_kept());
    let stranger_count = kept().count() as i64;
    let strangers = kept().take(MAX_BATCH).map(|stray| {
        message!(current::Stranger {
            vm_id: stray.id.vm_id.to_string(),
            provider_id: stray.id.provider_id.to_string(),
            address: stray.address.to_string(),
        })
    });
    let vm_types = spec.vm_types.iter().map(|vm_type| {
        message!(current::VmType {
            name: vm_type.name.to_string(),
            capacity: resources(&vm_type.usable()),
            price_per_hour: vm_type.price.as_f64(),
            labels: labels(&vm_type.labels),
            spot: vm_type.spot,
        })
    });
    message!(current::PoolStatus {
        name: spec.name.to_string(),
        policy: spec.policy.name.to_string(),
        job_count: status.jobs as i64,
        vm_count: status.vms as i64,
        vm_seconds: usage.vm_seconds,
        lower_bound_vm_seconds: usage.lower_bound_vm_seconds,
        lower_bound_ratio: usage.ratio().unwrap_or(0.0),
        lower_bound_vm_count: usage.lower_bound_vms as i64,
        starting_vm_count: status.starting_vms as i64,
        ready_vm_count: status.ready_vms() as i64,
        draining_vm_count: status.draining_vms as i64 + stranger_count,
        stopping_vm_count: status.stopping_vms() as i64 - stranger_count,
        vms_opened: usage.vms_opened as i64,
        money_spent: usage.spent,
        price_per_hour: usage.price_per_hour,
        utilisation: usage
            .utilisation
            .iter()
            .map(|(name, share)| (name.to_string(), *share))
            .collect(),
        provider: spec.provider.to_string(),
        shut_down: status.shut_down,
        launch_trouble: status.failure.as_ref().map(trouble),
        list_trouble: findings.list_failure.as_ref().map(trouble),
        stop_trouble: findings.stop_failure.as_ref().map(trouble),
        short_vm_types: status.short_types.iter().map(ToString::to_string).collect(),
        strangers: strangers.collect(),
        stranger_count,
        vm_types: vm_types.collect(),
        doubts: doubts(&status.doubts),
        launch_pause: findings.launch_pause.clone().unwrap_or_default(),
        credentials_warning: findings.credentials_warning.clone().unwrap_or_default(),
        longest_run: spec.longest_run().and_then(|it| it.try_into().ok()),
        probe_trouble: findings.probe_failure.as_ref().map(trouble),
        stray_count: status.strays.len() as i64,
        stranded_job_count: status.stranded_jobs as i64,
        queued_job_count: status.queued_jobs as i64,
        team_limited_job_count: status.team_limited_jobs as i64,
        max_vms: spec.max_vms.map(|most| most as i64),
        max_price_per_hour: spec.max_price.map(|most| most.as_f64()),
        first_queued_job: status.first_queued.as_deref().map(job),
        limit: status.limit.clone().unwrap_or_default(),
        outdated_vm_count: status.outdated_vms as i64,
        account: status.account.as_deref().unwrap_or_default().into(),
        held_vm_count: status.held_vms as i64,
        ssh: matches!(login, Some(Login::Ssh(_))),
        local: matches!(login, Some(Login::Local(_))),
        moving_job_count: status.moving_jobs as i64,
        moves_made: status.moves as i64,
        lower_bound_money: usage.lower_bound_spent,
        money_ratio: usage.cost_ratio().unwrap_or(0.0),
        rule_costs: rule_costs(status),
        compared_seconds: status.standings.seconds,
        listing_count: Some(findings.listings as i64),
    })
}

fn rule_costs(status: &PoolStatus) -> Vec<current::RuleCost> {
    let mut rules: Vec<_> = status.standings.rules.iter().collect();
    rules.sort_by(|a, b| a.rule.setting().cmp(b.rule.setting()).then(a.cost.total_cmp(&b.cost)));
    let wire = |standing: &Standing| {
        message!(current::RuleCost {
            setting: standing.rule.setting().into(),
            rule: standing.rule.to_string(),
            followed: status.following.contains(&standing.rule),
            cost: standing.cost,
            recent_cost: standing.recent_cost,
        })
    };
    rules.into_iter().map(wire).collect()
}

fn trouble(failure: &Failure) -> current::Trouble {
    message!(current::Trouble {
        message: failure.reason.to_string(),
        time: Some(time(failure.at)),
        count: failure.count as i64,
    })
}
