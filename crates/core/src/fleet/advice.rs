//! The fleet's side of [`Shadows`](crate::Shadows): the view that it gives them, and the advice that it takes back.

use std::sync::Arc;

use super::Fleet;
use crate::pool::learning::Learning;
use crate::pool::types::market::is_same_except_spot_prices;
use crate::{Advice, JobId, Name, PoolChange, PoolView, Price, Rule, Switch, Timestamp};

impl Fleet {
    /// The price of each VM that has jobs, and the id of its oldest job.
    pub(crate) fn oldest_jobs(&self) -> impl Iterator<Item = (Price, JobId)> {
        self.views().flat_map(|pool| {
            pool.vms.iter().filter_map(move |host| {
                Some((host.vm().vm_type.price, pool.jobs.whole(*host.jobs().first()?).spec.id))
            })
        })
    }

    /// A view of a pool for its shadows, made without copying any job. `None` unless the pool exists and has shadows.
    pub fn view_for_shadows(&self, pool: &Name, now: Timestamp) -> Option<PoolView> {
        let pool = self.view(self.pool_named(pool)?, now);
        pool.spec.has_shadows().then(|| PoolView {
            spec: pool.spec.clone(),
            jobs: pool.jobs.clone(),
            learning: pool.learning.clone(),
            revision: self.revision,
            time: now,
        })
    }

    /// Journals the advice and follows it. The advice is ignored if the pool's settings have changed since it was made.
    pub fn take_advice(&mut self, advice: Advice, now: Timestamp) {
        let Advice { spec, standings, switches } = advice;
        if let Some(pool) = self
            .pool_named(&spec.name)
            .filter(|at| is_same_except_spot_prices(&spec, self.pools[*at].spec()))
        {
            self.emit_pool(pool, PoolChange::Compared(Arc::new(standings)), now);
            for switch in switches {
                self.emit_pool(pool, PoolChange::Switched(Arc::new(switch)), now);
            }
            self.do_chores(pool, now);
        }
    }

    /// Makes the only pool of a shadow fleet follow `rule`, and gives it the forecasts of the real pool.
    pub(crate) fn start_shadow(&mut self, rule: &Rule, real: &Learning, now: Timestamp) {
        self.pools[0].copy_forecasts(real);
        let switch = Switch { rule: rule.clone(), reason: Name::default() };
        self.emit_pool(0, PoolChange::Switched(Arc::new(switch)), now);
    }
}
