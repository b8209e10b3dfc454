//! Which rules a pool follows: those of its settings or, where they say `auto`, those last advised.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Pool;
use crate::policy::PolicySpec;
use crate::{Name, PoolSpec, Rule, Standings, TypeChoice, TypeRule};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Learned {
    pub(crate) standings: Arc<Standings>,
    /// `None` until the first switch.
    types: Option<TypeChoice>,
    policy: Option<Name>,
}

impl Learned {
    pub(crate) fn type_choice(&self, spec: &PoolSpec) -> TypeChoice {
        self.types.clone().unwrap_or(spec.first_type_choice())
    }

    pub(crate) fn policy(&self, spec: &PoolSpec) -> PolicySpec {
        PolicySpec {
            name: self.policy.clone().unwrap_or(spec.first_policy()),
            ..spec.policy.clone()
        }
    }

    pub(crate) fn following(&self, spec: &PoolSpec) -> [Rule; 2] {
        [Rule::Types(self.type_choice(spec)), Rule::Policy(self.policy(spec).name)]
    }

    /// Drops what new settings have no use for.
    pub(super) fn reconfigure(&mut self, old: &PoolSpec, new: &PoolSpec) {
        self.types.take_if(|_| new.type_rule != TypeRule::Auto);
        self.policy.take_if(|_| !new.policy.is_auto());
        if !new.has_shadows() || old.is_priced() != new.is_priced() {
            self.standings = Arc::default();
        }
    }
}

impl PoolSpec {
    /// Whether other rules are tried on paper beside its own.
    pub fn has_shadows(&self) -> bool {
        self.compares_types() || self.compares_policies()
    }

    pub(crate) fn compares_types(&self) -> bool {
        (self.compare_rules || self.type_rule == TypeRule::Auto)
            && self.vm_types.len() > 1
            && self.is_priced()
    }

    pub(crate) fn compares_policies(&self) -> bool {
        self.compare_rules || self.policy.is_auto()
    }

    pub(crate) fn first_type_choice(&self) -> TypeChoice {
        match self.type_rule {
            TypeRule::ExpectedCost => TypeChoice::ExpectedCost,
            TypeRule::Cheapest => TypeChoice::Cheapest,
            TypeRule::Auto => TypeChoice::FIRST,
        }
    }

    pub(crate) fn first_policy(&self) -> Name {
        if self.policy.is_auto() { PolicySpec::default().name } else { self.policy.name.clone() }
    }
}

impl Pool {
    pub(crate) fn type_choice(&self) -> TypeChoice {
        self.record.learned.type_choice(self.spec())
    }

    pub(super) fn switch_to(&mut self, rule: &Rule) -> Option<()> {
        match rule {
            Rule::Types(choice) => self.record.learned.types = Some(choice.clone()),
            Rule::Policy(name) => {
                self.record.learned.policy = Some(name.clone());
                self.policy = self.record.learned.policy(self.spec()).build().ok()?;
                self.hosts.ids().into_iter().try_for_each(|id| self.refile(id))?;
            }
        }
        Some(())
    }

    /// With `auto` it always does, so that `lifetime` finds its forecasts there when its turn comes.
    pub(super) fn forecasts(&self) -> bool {
        self.policy.forecasts() || self.spec().policy.is_auto()
    }
}
