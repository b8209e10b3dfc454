//! The rules that a pool with `auto` chooses among, and what it has learned of them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Name;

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
    /// The type on which jobs of this one's shape cost least, if n VMs need this many tenths of √n more
    /// for their gaps. The more, the smaller the VMs.
    Fitted(u8),
    ExpectedCost,
    Cheapest,
    /// This type, for every job that it suits and is not dear for.
    Prefer(Name),
}

impl TypeChoice {
    /// What `auto` begins with.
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
    /// The key of a pool that it stands for.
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

/// What the shadows have found. A *recent* figure halves in thirty days.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standings {
    pub rules: Vec<Standing>,
    /// For how long they have been compared.
    pub seconds: f64,
    /// The time that jobs ran on paper.
    pub(crate) recent_job_seconds: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standing {
    pub rule: Rule,
    /// In money, or in VM hours if no type has a price.
    pub cost: f64,
    pub recent_cost: f64,
    pub(crate) recent_peak_vms: f64,
    /// Those of its shadow, however few of the jobs that saw.
    pub(crate) recent_closed_vms: f64,
}

/// A pool follows this rule from now on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Switch {
    pub rule: Rule,
    pub reason: Name,
}

/// The outcome of a review, for [`Fleet::take_advice`](crate::Fleet::take_advice).
#[derive(Clone, Debug, PartialEq)]
pub struct Advice {
    /// The settings that it was worked out for.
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
