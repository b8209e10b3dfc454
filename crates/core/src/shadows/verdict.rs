//! Decides when a shadow's lead is large enough for the pool to switch to its rule.
//!
//! Among twenty rules, one will lead by luck. Also, the VM of a long job has been only partly billed so far, which
//! favours small VMs for as long as a pool grows. So the less evidence there is, the larger the lead must be.
//!
//! Past spending also has the opposite bias, in favour of large VMs. A large VM that opened in a peak can be kept open
//! by a single long job. Its shadow pays for that only after demand has fallen, which is too late for the pool to
//! choose otherwise. So each rule for types is also charged for what its open VMs would still cost if no more jobs
//! came.

use crate::pool::learning::Learning;
use crate::{PoolSpec, Rule, Standing, Standings, Switch, TypeRule};

/// A rule is followed only while its peak number of VMs stays within this share of `max_vms`, or within the peak of the
/// pool's first rule.
const SAFE_SHARE: f64 = 0.8;

/// The weight of the charge for what open VMs would still cost. That estimate has each job run for as long again as it
/// has run, but long jobs tend to run for longer than that.
const STILL_OWED: f64 = 1.5;

/// What is not yet known about each shadow's cost, because some jobs are still running.
pub(super) struct Unsettled {
    /// The total seconds that the live jobs have run.
    pub(super) ages: f64,
    /// For each rule, what its VMs would still cost.
    pub(super) owed: Vec<(Rule, f64)>,
}

impl Unsettled {
    fn cost_of(&self, standing: &Standing) -> f64 {
        let is_own = |rule: &Rule| matches!(rule, Rule::Types(_)) && *rule == standing.rule;
        let owed = self.owed.iter().find(|(rule, _)| is_own(rule)).map_or(0.0, |(_, owed)| *owed);
        standing.recent_cost + STILL_OWED * owed
    }
}

/// The lead that a rule needs before the pool switches to it, as a share of the current rule's cost.
struct Lead {
    least: f64,
    /// An extra lead, multiplied by the share of recent job time that belongs to jobs which are still running.
    unsettled: f64,
    /// An extra lead, divided by the square root of the number of VMs that have closed in the shadow.
    luck: f64,
}

/// A switch of types needs a larger lead than a switch of policy. A VM of the wrong type stays after a switch back,
/// whereas a new policy simply takes over the existing VMs.
const FOR_TYPES: Lead = Lead { least: 0.002, unsettled: 0.06, luck: 0.2 };
const FOR_POLICIES: Lead = Lead { least: 0.002, unsettled: 0.02, luck: 0.15 };

pub(super) fn switches(
    standings: &Standings,
    spec: &PoolSpec,
    following: &[Rule; 2],
    live: &Unsettled,
) -> Vec<Switch> {
    let (first, is_auto) = (
        Learning::default().following(spec),
        [spec.type_rule == TypeRule::Auto, spec.policy.is_auto()],
    );
    let open = first.iter().zip(following).zip(is_auto).filter(|(_, is_auto)| *is_auto);
    open.filter_map(|(rules, _)| switch(standings, spec, rules, live)).collect()
}

/// The switch to make for one setting, if any. `first` is the rule that the pool began with, and `current` is the rule
/// that it follows.
fn switch(
    standings: &Standings,
    spec: &PoolSpec,
    (first, current): (&Rule, &Rule),
    live: &Unsettled,
) -> Option<Switch> {
    let rivals = || standings.rules.iter().filter(|it| it.rule.setting() == current.setting());
    let most = spec.max_vms.map_or(f64::INFINITY, |most| SAFE_SHARE * most as f64);
    let most = most.max(standings.of(first)?.recent_peak_vms);
    let is_safe = |standing: &&Standing| standing.recent_peak_vms <= most;
    let best =
        rivals().filter(is_safe).min_by(|a, b| live.cost_of(a).total_cmp(&live.cost_of(b)))?;
    let why = match standings.of(current) {
        None => "that VM type is no longer configured".into(),
        Some(own) if !is_safe(&own) => "that would come too near max_vms".into(),
        Some(own) => {
            let Lead { least, unsettled, luck } =
                if matches!(current, Rule::Types(_)) { FOR_TYPES } else { FOR_POLICIES };
            let needed = least
                + unsettled * (live.ages / standings.recent_job_seconds).min(1.0)
                + luck / own.recent_closed_vms.min(best.recent_closed_vms).max(1.0).sqrt();
            let lead =
                Some(1.0 - live.cost_of(best) / live.cost_of(own)).filter(|lead| *lead > needed)?;
            format!("it would have cost {:.1}% less", 100.0 * lead)
        }
    };
    let reason = format!("{} is now {} and not {current}: {why}", current.setting(), best.rule);
    Some(Switch { rule: best.rule.clone(), reason: reason.into() })
}
