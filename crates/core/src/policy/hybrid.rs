//! The hybrids: jobs of at least 1/β of a VM are packed apart from smaller ones, each by the same rule.

use super::{Candidates, Policy, PolicySpec};
use crate::{Quantity, Resources, VmId};

const DEFAULT_BETA: u64 = 8;

#[derive(Debug)]
pub(super) struct Hybrid<P> {
    rule: P,
    /// In thousandths.
    beta: u128,
}

impl<P> Hybrid<P> {
    /// Where μ is given and β is not, β is `μ + above_mu`, the value with the best guarantee.
    pub(super) fn new(rule: P, spec: &PolicySpec, above_mu: u64) -> Self {
        let one = Quantity::ONE.millis();
        let from_mu = spec.mu.map(|mu| mu.millis() + above_mu * one);
        let beta = spec.beta.map(Quantity::millis).or(from_mu).unwrap_or(DEFAULT_BETA * one);
        Self { rule, beta: beta.into() }
    }
}

impl<P: Policy> Policy for Hybrid<P> {
    /// With several resources, a job is large if it is large in any.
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
