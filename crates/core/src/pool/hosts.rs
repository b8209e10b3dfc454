//! A pool's hosts: found by id in one step, and listed in order of opening.

use std::collections::BTreeSet;
use std::ops::{Index, RangeBounds};

use super::Host;
use crate::VmId;

#[derive(Debug, Default)]
pub(crate) struct Hosts {
    by_id: foldhash::HashMap<VmId, Box<Host>>,
    order: BTreeSet<VmId>,
}

impl Hosts {
    pub(crate) fn get(&self, id: &VmId) -> Option<&Host> {
        self.by_id.get(id).map(|host| &**host)
    }

    pub(super) fn get_mut(&mut self, id: &VmId) -> Option<&mut Host> {
        self.by_id.get_mut(id).map(|host| &mut **host)
    }

    pub(super) fn insert(&mut self, host: Host) {
        self.order.insert(host.vm().id);
        self.by_id.insert(host.vm().id, Box::new(host));
    }

    pub(super) fn remove(&mut self, id: &VmId) {
        self.order.remove(id);
        self.by_id.remove(id);
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }

    pub(crate) fn ids(&self) -> Vec<VmId> {
        self.order.iter().copied().collect()
    }

    pub(crate) fn range(&self, ids: impl RangeBounds<VmId>) -> impl Iterator<Item = &Host> {
        self.order.range(ids).map(|id| &self[id])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Host> {
        self.range(..)
    }
}

impl Index<&VmId> for Hosts {
    type Output = Host;

    fn index(&self, id: &VmId) -> &Host {
        &self.by_id[id]
    }
}
