//! A client's jobs by id, and the VMs that they are on.

use std::sync::Arc;

use fleetfit_core::Name;
use foldhash::HashMap;

use crate::entry::Entry;
use crate::record::{Head, Record};
use crate::vm::Vms;

#[derive(Default)]
pub(crate) struct Book {
    /// The jobs that this client holds, by job id.
    pub(crate) entries: HashMap<Name, Arc<Entry>>,
    pub(crate) vms: Vms,
    /// The jobs for which an event may have been missed, by job id. The tracker looks them up.
    pub(crate) doubts: HashMap<Name, Arc<Entry>>,
    /// The watch gives every event after this revision. `None` while there is no watch.
    pub(crate) watched_from: Option<i64>,
}

impl Book {
    /// Applies a job's encoded record, if this client holds the job. Returns true if the record has the id of one of
    /// this client's jobs but another holder.
    pub(crate) fn learn(&mut self, head: &Head, job: &[u8]) -> bool {
        let Some(entry) = self.entries.get(head.job_id()) else { return false };
        let is_own = entry.request_id == head.request_id();
        if is_own {
            entry.learn(Record::new(head, job, &mut self.vms));
        }
        !is_own
    }

    /// Marks a job to be looked up. Returns false if this client has no live job with that id.
    pub(crate) fn doubt(&mut self, job_id: &str) -> bool {
        let entry = self.entries.get(job_id).filter(|entry| entry.read(|state| state.is_live()));
        entry
            .inspect(|entry| _ = self.doubts.insert(entry.job_id.clone(), Arc::clone(entry)))
            .is_some()
    }
}
