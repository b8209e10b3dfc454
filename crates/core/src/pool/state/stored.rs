//! A pool as a snapshot stores it: a record of its own, and then its VMs, doubts, strays, jobs and moves.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Pool, check_settings};
use crate::inconsistent::Checked;
use crate::pool::accounts::Ledger;
use crate::pool::launch::Offerings;
use crate::pool::learning::{Advised, Forecaster, Learning};
use crate::pool::moves::Moves;
use crate::pool::types::Catalog;
use crate::pool::types::market::Market;
use crate::pool::upkeep::Activity;
use crate::pool::vms::{HostRecord, Vms};
use crate::{Doubt, Failure, Name, PoolSpec, Stray, Timestamp, VmId};

/// The state of a pool that its VMs and jobs do not imply. Fields are stored by position, so add new ones at the end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PoolRecord {
    spec: Arc<PoolSpec>,
    shut_down: bool,
    pub(super) ledger: Ledger,
    newest: [Option<VmId>; 2],
    /// Unused. It holds the position of a field in format version 1.
    short: BTreeMap<Name, Timestamp>,
    pub(super) idle_since: Timestamp,
    pub(super) failure: Option<Failure>,
    forecaster: Forecaster,
    #[serde(default)]
    account: Option<Name>,
    #[serde(default)]
    move_credit: f64,
    #[serde(default)]
    moves_made: u64,
    #[serde(default)]
    advised: Advised,
    #[serde(default)]
    market: Market,
    #[serde(default)]
    is_forced: bool,
}

impl PoolRecord {
    /// The record of a pool that is made at `now`.
    pub(crate) fn new(spec: Arc<PoolSpec>, now: Timestamp) -> Self {
        let (shut_down, ledger, newest, short, failure) = Default::default();
        let (forecaster, account, move_credit, moves_made, advised) = Default::default();
        Self {
            spec,
            shut_down,
            ledger,
            newest,
            short,
            idle_since: now,
            failure,
            forecaster,
            account,
            move_credit,
            moves_made,
            advised,
            market: Market::default(),
            is_forced: false,
        }
    }
}

impl Pool {
    /// A pool that has no VMs or jobs yet.
    pub(crate) fn new(record: PoolRecord) -> Checked<Self> {
        let (spec, learning) = (record.spec, Learning::new(record.forecaster, record.advised));
        check_settings(&spec)?;
        let mut pool = Self {
            catalog: Catalog::new(record.market),
            vms: Vms::new(spec.clone(), learning.build_policy(&spec)?, record.newest),
            jobs: Default::default(),
            queue: Default::default(),
            waiting: Default::default(),
            offerings: Offerings::new(record.failure, record.account),
            moves: Moves::new(record.move_credit, record.moves_made),
            ledger: record.ledger,
            strays: Default::default(),
            team_loads: Default::default(),
            activity: Activity::new(record.shut_down, record.is_forced, record.idle_since),
            backlog: Default::default(),
            turned_away: Default::default(),
            learning,
            spec,
        };
        pool.catalog.set_types(&pool.spec.vm_types, pool.vms.shapes());
        pool.reindex_jobs();
        Ok(pool)
    }

    pub(crate) fn record(&self) -> PoolRecord {
        let (forecaster, advised) = self.learning.stored();
        PoolRecord {
            spec: self.spec.clone(),
            shut_down: self.activity.is_shut_down(),
            ledger: self.ledger.clone(),
            newest: self.vms.newest(),
            short: BTreeMap::new(),
            idle_since: self.activity.idle_since(),
            failure: self.offerings.failure().cloned(),
            forecaster,
            account: self.offerings.account().cloned(),
            move_credit: self.moves.credit(),
            moves_made: self.moves.confirmed(),
            advised,
            market: self.catalog.market().clone(),
            is_forced: self.activity.is_forced(),
        }
    }

    /// Adds a VM from a snapshot. The ledger already counts it.
    pub(crate) fn restore_vm(&mut self, record: HostRecord) -> Checked {
        let types = self.vms.shape_changes();
        self.vms.add(record, false)?;
        if self.vms.shape_changes() != types {
            self.catalog.set_types(&self.spec.vm_types, self.vms.shapes());
        }
        Ok(())
    }

    pub(crate) fn restore_doubt(&mut self, doubt: Arc<Doubt>) {
        self.offerings.add_doubt(doubt);
    }

    /// Adds a stray from a snapshot. The ledger already counts it.
    pub(crate) fn restore_stray(&mut self, stray: Arc<Stray>) {
        self.strays.insert(stray);
    }

    /// Starts a shadow's pool with the forecasts of the real one.
    pub(crate) fn copy_forecasts(&mut self, real: &Learning) {
        self.learning = Learning::new(real.stored().0, self.learning.stored().1);
    }
}
