//! A client's jobs by id, and the VMs that they are on.

use std::sync::Arc;

use fleetfit_core::Name;
use foldhash::HashMap;

use crate::entry::Entry;
use crate::record::{Head, Record};
use crate::vm::Vms;

#[derive(Default)]
pub(crate) struct Book {
    /// By job id.
    pub(crate) entries: HashMap<Name, Arc<Entry>>,
    pub(crate) vms: Vms,
    /// The jobs of which something may have been missed, by id.
    pub(crate) doubts: HashMap<Name, Arc<Entry>>,
    /// The watch gives every event after this revision. `None` while there is no watch.
    pub(crate) watched_from: Option<i64>,
}

impl Book {
    /// Takes the encoded record of any job. Returns whether it has the id of one of these, but another holder.
    pub(crate) fn learn(&mut self, head: &Head, job: &[u8]) -> bool {
        let Some(entry) = self.entries.get(head.job_id()) else { return false };
        let is_own = entry.request_id == head.request_id();
        if is_own {
            entry.learn(Record::new(head, job, &mut self.vms));
        }
        !is_own
    }

    /// Returns whether there is such a job, and it is thought to be live.
    pub(crate) fn doubt(&mut self, job_id: &str) -> bool {
        let entry = self.entries.get(job_id).filter(|entry| entry.read(|state| state.is_live()));
        entry
            .inspect(|entry| _ = self.doubts.insert(entry.job_id.clone(), Arc::clone(entry)))
            .is_some()
    }
}
