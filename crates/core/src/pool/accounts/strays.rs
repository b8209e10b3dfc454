//! A pool's strays: instances that may be running and costing money, but are none of its VMs.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::inconsistent::{Checked, ensure, inconsistent};
use crate::{Stray, StrayId};

#[derive(Debug, Default)]
pub(crate) struct Strays {
    all: BTreeMap<StrayId, Arc<Stray>>,
    last_serial: u64,
}

impl Strays {
    pub(crate) fn all(&self) -> &BTreeMap<StrayId, Arc<Stray>> {
        &self.all
    }

    /// The highest serial that a stray has had since the pool was loaded.
    pub(crate) fn last_serial(&self) -> u64 {
        self.last_serial
    }

    /// Adds a stray or replaces its record, and returns whether it is new.
    pub(crate) fn insert(&mut self, stray: Arc<Stray>) -> bool {
        self.last_serial = self.last_serial.max(stray.serial);
        self.all.insert(stray.id.clone(), stray).is_none()
    }

    pub(crate) fn remove(&mut self, id: &StrayId) -> Checked<Arc<Stray>> {
        self.all.remove(id).ok_or_else(|| inconsistent!("there is no stray {id:?}"))
    }

    /// Checks that the next serial would be a new one.
    pub(crate) fn verify(&self) -> Checked {
        let is_counted = |stray: &Arc<Stray>| stray.serial <= self.last_serial;
        ensure!(self.all.values().all(is_counted), "the last serial of a stray is out of date");
        Ok(())
    }
}
