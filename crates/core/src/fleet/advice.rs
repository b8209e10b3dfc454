//! What the fleet shows its shadows, and what it takes from them.

use std::sync::Arc;

use super::Fleet;
use crate::pool::Forecaster;
use crate::{Advice, Change, Name, PoolChange, PoolView, Rule, Switch, Timestamp};

impl Fleet {
    /// `None` unless there is such a pool, and it has shadows. It copies no job.
    pub fn view_for_shadows(&self, pool: &Name, now: Timestamp) -> Option<PoolView> {
        let pool =
            Some(&self.pools[self.pool_named(pool)?]).filter(|it| it.spec().has_shadows())?;
        Some(PoolView {
            spec: pool.record.spec.clone(),
            jobs: pool.jobs.clone(),
            forecaster: pool.record.forecaster.clone(),
            learned: pool.record.learned.clone(),
            revision: self.revision,
            time: now,
        })
    }

    /// Journals the advice and follows it, unless the pool's settings have changed since the view.
    pub fn take_advice(&mut self, advice: Advice, now: Timestamp) {
        let Advice { spec, standings, switches } = advice;
        let Some(pool) =
            self.pool_named(&spec.name).filter(|at| self.pools[*at].record.spec == spec)
        else {
            return;
        };
        let switches = switches.into_iter().map(|switch| PoolChange::Switched(Arc::new(switch)));
        for change in [PoolChange::Compared(Arc::new(standings))].into_iter().chain(switches) {
            self.emit(Change::Pool(spec.name.clone(), change), now);
        }
        self.do_chores(pool, now);
    }

    /// Sets up the only pool of a fleet on paper.
    pub(crate) fn rehearse(&mut self, rule: &Rule, forecaster: &Forecaster, now: Timestamp) {
        self.pools[0].record.forecaster = forecaster.clone();
        let switch = Arc::new(Switch { rule: rule.clone(), reason: Name::default() });
        self.emit(
            Change::Pool(self.pools[0].spec().name.clone(), PoolChange::Switched(switch)),
            now,
        );
    }
}
