//! The one decision path: an open VM by the policy, or else a type to open within the limits.

use std::sync::Arc;

use super::{Candidates, Pool};
use crate::{Forecast, JobSpec, Name, Reason, Refusal, Timestamp, TypeRule, VmId, VmType};

pub(crate) enum Choice {
    Existing(VmId),
    Open(Arc<VmType>),
}

impl Pool {
    /// Changes nothing that can be observed; the index tidies itself as it is searched.
    pub(crate) fn choose(
        &mut self,
        job: &JobSpec,
        forecast: Option<Forecast>,
        now: Timestamp,
    ) -> Result<Choice, Refusal> {
        if self.record.shut_down {
            let pool = &self.spec().name;
            return Err(Reason::PoolShutDown
                .refuse(format!("pool \"{pool}\" is shut down; resume it to place jobs")));
        }
        let (policy, newest) = (&*self.policy, self.record.newest);
        let mut candidates = Candidates {
            job,
            forecast,
            now,
            policy,
            shelves: &mut self.shelves,
            hosts: &self.hosts,
            newest,
        };
        match policy.choose(&mut candidates) {
            Some(vm) => Ok(Choice::Existing(vm)),
            None => self.type_to_open(job, now).map(Choice::Open),
        }
    }

    pub(crate) fn forecast(&self, job: &JobSpec, now: Timestamp) -> Option<Forecast> {
        let label = &self.spec().policy.class_label;
        self.policy.forecasts().then(|| self.record.forecaster.forecast(job, label, now))?
    }

    pub(crate) fn class_of(&self, job: &JobSpec, vm_type: &VmType) -> u8 {
        self.policy.class(&job.resources, &vm_type.usable()).unwrap_or(0)
    }

    pub(super) fn type_to_open(
        &self,
        job: &JobSpec,
        now: Timestamp,
    ) -> Result<Arc<VmType>, Refusal> {
        let types = self.openable_types(job, now)?;
        let costs = match self.spec().type_rule {
            TypeRule::ExpectedCost if types.len() > 1 => self.expected_costs(job, &types),
            _ => types.iter().map(|vm_type| vm_type.price.as_f64()).collect(),
        };
        let best = types.into_iter().zip(costs).min_by(|a, b| a.1.total_cmp(&b.1));
        Ok(best.expect("there is a type to open").0.clone())
    }

    /// The types that suit the job, keep within the limits, and are the likeliest to be in stock.
    /// There is at least one.
    pub(super) fn openable_types(
        &self,
        job: &JobSpec,
        now: Timestamp,
    ) -> Result<Vec<&Arc<VmType>>, Refusal> {
        let spec = self.spec();
        let mut types: Vec<_> = spec.vm_types.iter().filter(|vm_type| vm_type.suits(job)).collect();
        let Some(cheapest) = types.iter().map(|vm_type| vm_type.price).min() else {
            return Err(self.misfit(job));
        };
        let no_room = || format!("no VM has room for job {}, and pool \"{}\"", job.id, spec.name);
        if let Some(limit) = spec.max_vms.filter(|limit| self.hosts.len() as u64 >= *limit) {
            return Err(Reason::VmLimit.refuse(format!(
                "{} is at its limit of {limit} VMs; retry when jobs have ended, or raise max_vms",
                no_room()
            )));
        }
        if let Some(limit) = spec.max_price {
            let left = limit.nanos().saturating_sub(self.record.ledger.committed_rate);
            types.retain(|vm_type| vm_type.price.nanos() <= left);
            if types.is_empty() {
                return Err(Reason::PriceLimit.refuse(format!(
                    "{} would pass its limit of {limit} an hour with another VM at {cheapest}; \
                     retry when jobs have ended, or raise max_price_per_hour",
                    no_room()
                )));
            }
        }
        // If every type has run out, the one that did so longest ago is the best hope.
        let wait = |vm_type: &VmType| self.short_until(&vm_type.name, now);
        let soonest = types.iter().map(|vm_type| wait(vm_type)).min().flatten();
        types.retain(|vm_type| wait(vm_type) == soonest);
        Ok(types)
    }

    fn short_until(&self, vm_type: &Name, now: Timestamp) -> Option<Timestamp> {
        self.record.short.get(vm_type).copied().filter(|until| *until > now)
    }

    /// Whether the job suits a type that has not run out.
    pub(crate) fn has_fallback(&self, job: &JobSpec, now: Timestamp) -> bool {
        let mut types = self.spec().vm_types.iter();
        types.any(|vm_type| vm_type.suits(job) && self.short_until(&vm_type.name, now).is_none())
    }

    /// Says why the job suits none of the pool's types.
    fn misfit(&self, job: &JobSpec) -> Refusal {
        let (id, pool, all) = (&job.id, &self.spec().name, &self.spec().vm_types);
        for (name, need) in job.resources.iter() {
            if all.iter().all(|vm_type| vm_type.capacity.get(name).millis() == 0) {
                let known = all.iter().flat_map(|vm_type| vm_type.capacity.iter());
                let known: std::collections::BTreeSet<_> = known.map(|(n, _)| n.as_str()).collect();
                return Reason::UnknownResource.refuse(format!(
                    "job {id} needs {name}={need}, but pool \"{pool}\" has no such resource; it has {}",
                    Vec::from_iter(known).join(", ")
                ));
            }
        }
        let selected: Vec<_> = all.iter().filter(|vm_type| vm_type.is_selected_by(job)).collect();
        if let Some(selector) = job.selector().filter(|_| selected.is_empty()) {
            return Reason::NoMatchingType.refuse(format!(
                "the selector of job {id} is {selector}, but no VM type in pool \"{pool}\" has those labels"
            ));
        }
        let which = if selected.len() < all.len() { "selected VM" } else { "VM" };
        for (name, need) in job.resources.iter() {
            let largest = selected.iter().max_by_key(|vm_type| vm_type.usable_of(name));
            let largest = largest.expect("some type is selected");
            let (most, reserved) = (largest.usable_of(name), largest.reserved.get(name));
            if need > most {
                let note = match reserved.millis() {
                    0 => String::new(),
                    _ => format!(" once {reserved} is reserved"),
                };
                return Reason::JobTooLarge.refuse(format!(
                    "job {id} needs {name}={need}, but the largest {which} in pool \"{pool}\" has {most}{note}"
                ));
            }
            if !selected.iter().any(|vm_type| vm_type.holds(name, need)) {
                return Reason::InvalidResources.refuse(format!(
                    "job {id} needs {name}={need}, but {name} comes as separate devices in pool \"{pool}\"; \
                     ask for a fraction of one, or for a whole number"
                ));
            }
        }
        Reason::JobTooLarge.refuse(format!(
            "job {id} needs {}, but no one {which} in pool \"{pool}\" has all of that",
            job.resources
        ))
    }
}
