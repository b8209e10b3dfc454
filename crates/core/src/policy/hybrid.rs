//! The hybrid policies. Jobs of at least 1/β of a VM never share a VM with smaller jobs. Each of the two size classes
//! is packed by the same inner policy.

use super::{Candidates, Policy, PolicySpec};
use crate::{Quantity, Resources, VmId};

const DEFAULT_BETA: u64 = 8;

#[derive(Debug)]
pub(super) struct Hybrid<P> {
    rule: P,
    /// β, in thousandths.
    beta: u128,
}

impl<P> Hybrid<P> {
    /// If the settings give μ (the longest job duration over the shortest) but not β, then β is `μ + above_mu`. That
    /// value has the best worst-case guarantee.
    pub(super) fn new(rule: P, spec: &PolicySpec, above_mu: u64) -> Self {
        let one = Quantity::ONE.millis();
        let from_mu = spec.mu.map(|mu| mu.millis() + above_mu * one);
        let beta = spec.beta.map(Quantity::millis).or(from_mu).unwrap_or(DEFAULT_BETA * one);
        Self { rule, beta: beta.into() }
    }
}

impl<P: Policy> Policy for Hybrid<P> {
    /// Class 1 is for large jobs. With several resources, a job is large if it is large in any of them.
    fn class(&self, demand: &Resources, capacity: &Resources) -> Option<u8> {
        let large = |(name, amount): (_, Quantity)| {
            u128::from(amount.millis()) * self.beta
                >= u128::from(capacity.get(name).millis()) * 1000
        };
        Some(demand.iter().any(large).into())
    }

    fn choose(&self, candidates: &mut dyn Candidates) -> Option<VmId> {
        self.rule.choose(candidates)
    }
}
