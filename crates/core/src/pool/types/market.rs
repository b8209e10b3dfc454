//! The market's prices for a pool's spot types. They stand in for the prices of the settings, and
//! outlast a reload.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Name, PoolSpec, Price};

/// A price for some types, by their names.
pub(crate) type Prices = BTreeMap<Name, Price>;

/// Remembers the configured prices that market prices have replaced. The pool itself works with a single [`PoolSpec`],
/// which has the market prices in it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Market {
    /// The configured price of each type that currently has a market price.
    replaced: Prices,
}

impl Market {
    pub(crate) fn has_prices(&self) -> bool {
        !self.replaced.is_empty()
    }

    /// The prices in the pool's `spec` that came from the market.
    pub(crate) fn prices(&self, spec: &PoolSpec) -> Prices {
        let types = spec.vm_types.iter().filter(|it| self.replaced.contains_key(&it.name));
        types.map(|vm_type| (vm_type.name.clone(), vm_type.price)).collect()
    }

    /// The pool's `spec` as it was configured.
    pub(crate) fn settings(&self, spec: &Arc<PoolSpec>) -> Arc<PoolSpec> {
        with_prices(spec, &self.replaced)
    }

    /// The market prices that still apply once the pool has new settings. A price applies if its type still names the
    /// same instance type at the same provider.
    pub(crate) fn prices_after(&self, old: &PoolSpec, new: &Arc<PoolSpec>) -> Prices {
        let machines = |spec: &PoolSpec, name: &Name| {
            let vm_type = spec.vm_types.iter().find(|it| it.name == *name && it.spot)?;
            Some((spec.provider.clone(), vm_type.instance_type.clone()))
        };
        let mut prices = self.prices(old);
        prices.retain(|name, _| new.is_priced() && machines(old, name) == machines(new, name));
        if with_prices(new, &prices).validate().is_ok() { prices } else { Prices::new() }
    }

    /// Replaces all market prices with `prices`, and returns the `settings` with those prices filled in.
    pub(crate) fn set(&mut self, settings: &Arc<PoolSpec>, prices: &Prices) -> Arc<PoolSpec> {
        let types = settings.vm_types.iter().filter(|it| prices.contains_key(&it.name));
        self.replaced = types.map(|vm_type| (vm_type.name.clone(), vm_type.price)).collect();
        with_prices(settings, prices)
    }
}

pub(crate) fn with_prices(spec: &Arc<PoolSpec>, prices: &Prices) -> Arc<PoolSpec> {
    let mut spec = spec.clone();
    for (name, price) in prices {
        if let Some(at) = spec.vm_types.iter().position(|it| it.name == *name) {
            Arc::make_mut(&mut Arc::make_mut(&mut spec).vm_types[at]).price = *price;
        }
    }
    spec
}

/// Whether two specs of a pool are equal, except perhaps for the prices of their spot types.
pub(crate) fn is_same_except_spot_prices(old: &Arc<PoolSpec>, new: &PoolSpec) -> bool {
    old.is_priced() == new.is_priced() && *with_prices(old, &new.spot_prices()) == *new
}
