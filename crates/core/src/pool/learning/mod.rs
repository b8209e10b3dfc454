//! What a pool has learned from its own history: how long jobs run, and which rules cost least.
//!
//! A pool follows the rules of its settings. Where the settings say `auto`, it follows the rules that its
//! [`Shadows`](crate::Shadows) last advised.

mod forecast;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use forecast::Forecaster;

use crate::inconsistent::{Checked, inconsistent};
use crate::policy::{Policy, PolicySpec};
use crate::{
    Forecast, Job, JobSpec, Name, PoolSpec, Rule, Standings, Timestamp, TypeChoice, TypeRule,
};

#[derive(Clone, Debug, Default)]
pub(crate) struct Learning {
    forecaster: Forecaster,
    advised: Advised,
}

/// What the pool's shadows have told it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Advised {
    standings: Arc<Standings>,
    /// The way to choose VM types that was last advised. `None` until the first switch.
    types: Option<TypeChoice>,
    /// The policy that was last advised. `None` until the first switch.
    policy: Option<Name>,
}

impl Learning {
    pub(crate) fn new(forecaster: Forecaster, advised: Advised) -> Self {
        Self { forecaster, advised }
    }

    /// The state that a snapshot must store, from which [`Learning::new`] rebuilds this value.
    pub(crate) fn stored(&self) -> (Forecaster, Advised) {
        (self.forecaster.clone(), self.advised.clone())
    }

    pub(crate) fn standings(&self) -> &Arc<Standings> {
        &self.advised.standings
    }

    /// How the pool chooses the type of a new VM just now.
    pub(crate) fn type_choice(&self, spec: &PoolSpec) -> TypeChoice {
        self.advised.types.clone().unwrap_or(match spec.type_rule {
            TypeRule::ExpectedCost => TypeChoice::ExpectedCost,
            TypeRule::Cheapest => TypeChoice::Cheapest,
            TypeRule::Auto => TypeChoice::FIRST,
        })
    }

    /// The policy that the pool follows just now. `auto` begins with the default policy.
    pub(crate) fn policy(&self, spec: &PoolSpec) -> PolicySpec {
        let first = if spec.policy.is_auto() { &PolicySpec::default() } else { &spec.policy };
        let name = self.advised.policy.as_ref().unwrap_or(&first.name).clone();
        PolicySpec { name, ..spec.policy.clone() }
    }

    /// Builds the policy that the pool follows. This also serves as the check of invariants, since it fails if the
    /// advised policy is unknown.
    pub(crate) fn build_policy(&self, spec: &PoolSpec) -> Checked<Box<dyn Policy>> {
        self.policy(spec).build().map_err(|problem| inconsistent!("the policy {problem}"))
    }

    pub(crate) fn following(&self, spec: &PoolSpec) -> [Rule; 2] {
        [Rule::Types(self.type_choice(spec)), Rule::Policy(self.policy(spec).name)]
    }

    pub(super) fn forecast(
        &self,
        job: &JobSpec,
        spec: &PoolSpec,
        now: Timestamp,
    ) -> Option<Forecast> {
        self.forecaster.forecast(job, &spec.policy.class_label, now)
    }

    /// Learns from a job that its caller has just released.
    pub(super) fn learn(&mut self, job: &Job, spec: &PoolSpec, now: Timestamp) {
        self.forecaster.learn(job, &spec.policy.class_label, now);
    }

    pub(super) fn set_standings(&mut self, standings: Arc<Standings>) {
        self.advised.standings = standings;
    }

    pub(super) fn switch_to(&mut self, rule: &Rule) {
        match rule {
            Rule::Types(choice) => self.advised.types = Some(choice.clone()),
            Rule::Policy(name) => self.advised.policy = Some(name.clone()),
        }
    }

    /// Drops any advice that does not apply under the new settings.
    pub(super) fn reconfigure(&mut self, old: &PoolSpec, new: &PoolSpec) {
        self.advised.types.take_if(|_| new.type_rule != TypeRule::Auto);
        self.advised.policy.take_if(|_| !new.policy.is_auto());
        if !new.has_shadows() || old.is_priced() != new.is_priced() {
            self.advised.standings = Arc::default();
        }
    }
}
