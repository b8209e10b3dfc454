//! The market's prices for spot types. A new price changes what VMs cost from now on, and nothing else.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Fleet;
use crate::pool::types::market::with_prices;
use crate::{Name, PoolChange, Price, Timestamp};

impl Fleet {
    /// Sets new market prices for a pool's spot types, by type name. Live VMs keep the prices that they were opened
    /// with.
    pub fn set_spot_prices(&mut self, pool: &Name, prices: &BTreeMap<Name, Price>, now: Timestamp) {
        let Some(at) = self.pool_named(pool) else { return };
        let pool = self.view(at, now);
        let mut all = pool.catalog.market().prices(pool.spec);
        for vm_type in pool.spec.vm_types.iter().filter(|vm_type| vm_type.spot) {
            all.extend(prices.get(&vm_type.name).map(|price| (vm_type.name.clone(), *price)));
        }
        if with_prices(pool.spec, &all).validate().is_ok() {
            self.set_market(at, all, now);
        }
    }

    /// Puts a pool's spot types back to their configured prices.
    pub fn forget_spot_prices(&mut self, pool: &Name, now: Timestamp) {
        if let Some(at) = self.pool_named(pool) {
            self.set_market(at, BTreeMap::new(), now);
        }
    }

    fn set_market(&mut self, pool: usize, prices: BTreeMap<Name, Price>, now: Timestamp) {
        let view = self.view(pool, now);
        if prices != view.catalog.market().prices(view.spec) {
            self.emit_pool(pool, PoolChange::Priced(Arc::new(prices)), now);
            self.do_chores(pool, now);
        }
    }
}
