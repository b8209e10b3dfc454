//! The ports of the daemon's own machine, which the VMs of all `local` pools share.

use super::Fleet;
use crate::inconsistent::Checked;
use crate::pool::View;
use crate::{Change, Job, PoolChange};

impl Fleet {
    /// Applies a change, and takes or frees whatever shared ports it gives to a job or takes from one.
    pub(super) fn apply_with_ports(&mut self, change: &Change) -> Checked {
        let job = match change {
            Change::Job(_, job) => job,
            Change::Pool(_, PoolChange::Move(_, moving)) => &moving.job,
            Change::Pool(_, PoolChange::Configured(_) | PoolChange::SetBack(_)) => {
                return self.apply_change(change).map(|()| self.count_shared_ports(false));
            }
            _ => return self.apply_change(change),
        };
        self.changing_ports_of(job, |fleet| fleet.apply_change(change))
    }

    pub(super) fn changing_ports_of(
        &mut self,
        job: &Job,
        change: impl FnOnce(&mut Self) -> Checked,
    ) -> Checked {
        if job.spec.port_list().is_none() {
            return change(self);
        }
        let held = |fleet: &Self| {
            let pool = fleet.views().find(|it| it.spec.name == job.spec.pool);
            pool.map(|pool| shared_ports_of(&pool, job.serial)).unwrap_or_default()
        };
        let before = held(self);
        change(self)?;
        let after = held(self);
        let freed = Vec::from_iter(before.iter().filter(|port| !after.contains(port)));
        freed.iter().try_for_each(|port| self.shared_ports.free(**port))?;
        let mut taken = after.iter().filter(|port| !before.contains(port));
        taken.try_for_each(|port| self.shared_ports.take(*port))?;
        self.count_shared_ports(!freed.is_empty());
        Ok(())
    }

    /// Tells each pool that shares the network how many ports are free in its own range.
    pub(super) fn count_shared_ports(&mut self, were_freed: bool) {
        for pool in self.pools.iter_mut().filter(|pool| pool.spec().launching.shares_network) {
            let count = self.shared_ports.free_in(pool.spec().launching.ports);
            pool.set_free_shared_ports(count, were_freed);
        }
    }

    pub(super) fn verify_shared_ports(&self) -> Checked {
        let sharing = self.views().filter(|pool| pool.spec.launching.shares_network);
        let held = sharing.flat_map(|pool| {
            Vec::from_iter(pool.jobs.serials().flat_map(|serial| shared_ports_of(&pool, serial)))
        });
        self.shared_ports.verify(held)
    }
}

/// The shared ports that a job holds. A job that is moving holds ports for both its old and its new VM.
fn shared_ports_of(pool: &View, serial: u64) -> Vec<u16> {
    let own = pool.jobs.get(serial).map(|job| job.devices);
    let next = pool.moves.all().get(&serial).map(|moving| &moving.devices);
    let places = own.iter().chain(next).filter(|_| pool.spec.launching.shares_network);
    places.flat_map(|devices| devices.port_numbers()).collect()
}
