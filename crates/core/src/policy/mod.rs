//! Placement policies: which of the open VMs with room takes a job.
//!
//! A policy holds no state of its own. What it needs is in the fleet's records, and so survives a restart. To add a
//! policy, write a file that implements `Policy`, and add a line to `POLICIES`.

mod best_fit;
mod first_fit;
mod hybrid;
mod lifetime;
mod move_to_front;
mod next_fit;
mod view;
mod worst_fit;

use serde::{Deserialize, Serialize};

use crate::{Name, Quantity, Quoted, Resources, VmId};
use first_fit::FirstFit;
use hybrid::Hybrid;
use next_fit::NextFit;
pub(crate) use view::{Candidates, OpenVm};

pub(crate) trait Policy: std::fmt::Debug + Send + Sync {
    /// VMs are offered lowest rank first, and in order of opening within a rank. The rank is read
    /// again whenever a job arrives at the VM or leaves it.
    fn rank(&self, _vm: &dyn OpenVm) -> u64 {
        0
    }

    /// The job's size class, 0 or 1. Jobs of different classes never share a VM. With `None`, the job may use any VM.
    fn class(&self, _demand: &Resources, _capacity: &Resources) -> Option<u8> {
        None
    }

    /// Whether the pool should learn durations, and forecast the end of each job.
    fn forecasts(&self) -> bool {
        false
    }

    /// Chooses the VM for a job. Returning `None` opens a new VM.
    fn choose(&self, candidates: &mut dyn Candidates) -> Option<VmId> {
        candidates.first()
    }
}

type Build = fn(&PolicySpec) -> Box<dyn Policy>;

const POLICIES: &[(&str, Build)] = &[
    ("first-fit", |_| Box::new(FirstFit)),
    ("next-fit", |_| Box::new(NextFit)),
    ("best-fit", |_| Box::new(best_fit::BestFit)),
    ("worst-fit", |_| Box::new(worst_fit::WorstFit)),
    ("move-to-front", |_| Box::new(move_to_front::MoveToFront)),
    ("hybrid-first-fit", |spec| Box::new(Hybrid::new(FirstFit, spec, 4))),
    ("hybrid-next-fit", |spec| Box::new(Hybrid::new(NextFit, spec, 1))),
    ("lifetime", |_| Box::new(lifetime::Lifetime)),
];

/// The policy name that makes a pool follow whichever policy has cost least in its [`Shadows`](crate::Shadows).
pub const AUTO: &str = "auto";

/// The names of all policies, the default first.
pub fn names() -> impl Iterator<Item = &'static str> {
    POLICIES.iter().map(|(name, _)| *name)
}

/// A policy by name, with the settings that some policies take.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct PolicySpec {
    pub name: Name,
    /// The hybrids pack jobs of at least 1/β of a VM apart from smaller ones.
    pub beta: Option<Quantity>,
    /// The ratio of the longest job duration to the shortest, if it is known. The hybrids derive a default β from it.
    pub mu: Option<Quantity>,
    /// The key of the job label that sorts jobs into classes, for each of which durations are learned separately.
    pub class_label: Name,
}

impl PolicySpec {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), beta: None, mu: None, class_label: "class".into() }
    }

    pub fn is_auto(&self) -> bool {
        self.name == AUTO
    }

    /// Builds the policy. The error is worded to follow the name of the setting in a sentence.
    pub(crate) fn build(&self) -> Result<Box<dyn Policy>, String> {
        match POLICIES.iter().find(|(name, _)| *name == self.name) {
            Some((_, build)) => Ok(build(self)),
            None if self.is_auto() => Ok(Box::new(FirstFit)),
            None => {
                let known = names().chain([AUTO]).collect::<Vec<_>>().join(", ");
                Err(format!("is {}, which is not one of {known}", Quoted(&self.name)))
            }
        }
    }
}

impl Default for PolicySpec {
    fn default() -> Self {
        Self::named(POLICIES[0].0)
    }
}
