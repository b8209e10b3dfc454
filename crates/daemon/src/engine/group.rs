//! Committed events that were stored together, and what watchers need to know of them.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use fleetfit_core::{Change, Event, Fleet, Labels, VmEvent};
use prost::bytes::Bytes;

/// For each event that drains a VM, by revision: the labels of the jobs on that VM or moving to it.
pub(crate) type Drained = BTreeMap<u64, Vec<Labels>>;

/// One or more public events with consecutive revisions.
pub(crate) struct Group {
    pub(crate) events: Vec<Event>,
    /// The events in the wire format, encoded by the first watcher that needs them.
    pub(crate) encoded: OnceLock<Vec<Bytes>>,
    /// The labels of the jobs that each drain affects.
    ///
    /// The journal does not store them, so a group that is read from there computes them when they are first needed.
    /// Jobs that have left the VM by then are missing, but they do not need to hear of the drain.
    pub(crate) drained: OnceLock<Drained>,
}

impl Group {
    pub(super) fn new(events: Vec<Event>, drained: Option<Drained>) -> Arc<Self> {
        let drained = drained.map_or_else(OnceLock::new, OnceLock::from);
        Arc::new(Self { events, encoded: OnceLock::new(), drained })
    }

    pub(crate) fn note_drained(&self, fleet: &Fleet) {
        self.drained.get_or_init(|| drained_by(&self.events, fleet).collect());
    }

    pub(crate) fn labels_drained_at(&self, revision: u64) -> &[Labels] {
        self.drained.get().and_then(|all| all.get(&revision)).map_or(&[], Vec::as_slice)
    }

    /// The index of the event with this revision, if it is in this group.
    pub(super) fn place_of(&self, revision: u64) -> Option<usize> {
        let at = revision.checked_sub(self.events[0].revision)? as usize;
        (at < self.events.len()).then_some(at)
    }
}

/// The entries of [`Drained`] for some events.
pub(super) fn drained_by(
    events: &[Event],
    fleet: &Fleet,
) -> impl Iterator<Item = (u64, Vec<Labels>)> {
    events.iter().filter_map(|event| match &event.change {
        Change::Vm(VmEvent::Draining, view) => Some((event.revision, fleet.labels_on(view.vm.id))),
        _ => None,
    })
}
