//! The rules that a pool with `auto` chooses among, and what the pool has learned about their costs.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Name;

/// One thing that `auto` can choose: a way to pick the type of a new VM, or a placement policy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Rule {
    Types(TypeChoice),
    Policy(Name),
}

/// A way to choose the type of a new VM.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TypeChoice {
    /// The type on which jobs shaped like this one cost least, after an allowance for the gaps that packing leaves.
    ///
    /// The number sets that allowance: n full VMs are taken to need this many tenths of √n more. With 7, 4 VMs count as
    /// 5.4. A higher number favours smaller VMs.
    Fitted(u8),
    ExpectedCost,
    Cheapest,
    /// The named type, for every job that it suits and for which it is not expensive.
    Prefer(Name),
}

impl TypeChoice {
    /// The choice that `auto` begins with.
    pub(crate) const FIRST: Self = Self::Fitted(Self::GAPS);
    pub(crate) const GAPS: u8 = 7;
    pub(crate) const FITTED: [(Self, &str); 4] = [
        (Self::FIRST, "fitted"),
        (Self::Fitted(3), "fitted-large"),
        (Self::Fitted(15), "fitted-small"),
        (Self::Fitted(30), "fitted-smallest"),
    ];
}

impl Rule {
    /// The name of the pool setting that this rule stands in for.
    pub fn setting(&self) -> &'static str {
        match self {
            Self::Types(_) => "type_rule",
            Self::Policy(_) => "policy",
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Policy(name) => f.write_str(name),
            Self::Types(TypeChoice::ExpectedCost) => f.write_str("expected-cost"),
            Self::Types(TypeChoice::Cheapest) => f.write_str("cheapest"),
            Self::Types(TypeChoice::Prefer(name)) => write!(f, "prefer {name}"),
            Self::Types(fitted) => {
                let named = TypeChoice::FITTED.into_iter().find(|(own, _)| own == fitted);
                f.write_str(named.map_or("fitted", |(_, name)| name))
            }
        }
    }
}

/// What each rule would have cost, as found by the pool's [`Shadows`](crate::Shadows). The fields named `recent_*`
/// decay, with a half-life of thirty days.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standings {
    pub rules: Vec<Standing>,
    /// For how long the rules have been compared.
    pub seconds: f64,
    /// The total time that jobs have run in the shadows, scaled up to the whole pool.
    pub(crate) recent_job_seconds: f64,
}

/// One rule's results in the [`Standings`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standing {
    pub rule: Rule,
    /// The rule's total cost: in money, or in VM hours if no type has a price.
    pub cost: f64,
    pub recent_cost: f64,
    pub(crate) recent_peak_vms: f64,
    /// How many VMs the rule's shadow has closed. This measures evidence, so it is not scaled up when the shadow sees
    /// only a sample of the jobs.
    pub(crate) recent_closed_vms: f64,
}

/// A pool's change to another rule, with the reason.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Switch {
    pub rule: Rule,
    pub reason: Name,
}

/// The outcome of a review by the shadows, to be passed to [`Fleet::take_advice`](crate::Fleet::take_advice).
#[derive(Clone, Debug, PartialEq)]
pub struct Advice {
    /// The pool settings for which this advice was worked out.
    pub(crate) spec: std::sync::Arc<crate::PoolSpec>,
    pub(crate) standings: Standings,
    pub(crate) switches: Vec<Switch>,
}

impl Standings {
    pub fn of(&self, rule: &Rule) -> Option<&Standing> {
        self.rules.iter().find(|standing| standing.rule == *rule)
    }
}

impl Advice {
    pub fn switches(&self) -> &[Switch] {
        &self.switches
    }
}
