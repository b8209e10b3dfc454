//! The whole fleet at one revision, as a sequence of small items.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Fleet;
use super::records::Records;
use crate::costs::{Day, MeterRecord};
use crate::inconsistent::{Checked, inconsistent};
use crate::pool::jobs::LiveJobs;
use crate::pool::vms::HostRecord;
use crate::pool::{Pool, PoolRecord};
use crate::{Doubt, Inconsistent, Job, Move, Name, Record, RecordKey, Stray, Timestamp, Vm, VmId};

/// The whole fleet at one revision. A snapshot shares its jobs with the fleet, so it is quick to take, and can be
/// written out in the background.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    head: Head,
    pools: Vec<PoolRecord>,
    hosts: Vec<HostRecord>,
    /// The pools' doubts and strays.
    troubles: Vec<Item>,
    costs: Vec<Item>,
    live_jobs: Vec<LiveJobs>,
    moves: Vec<Arc<Move>>,
    freed_ports: Vec<Item>,
    ended_jobs: imbl::Vector<Arc<Job>>,
    ended_vms: imbl::Vector<Arc<Vm>>,
    records: Records,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    id: Name,
    revision: u64,
    time: Timestamp,
    last_vm: u64,
    epochs: VecDeque<VmId>,
}

/// One piece of a [`Snapshot`]. Each item refers only to the items before it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Item {
    Head(Head),
    Pool(Box<PoolRecord>),
    Host(HostRecord),
    Job(Arc<Job>),
    EndedVm(Arc<Vm>),
    /// The name of a pool, and one of its doubts.
    Doubt(Name, Arc<Doubt>),
    Stray(Arc<Stray>),
    Move(Arc<Move>),
    Record(Arc<Record>),
    /// A VM's freed ports, in the order in which they were freed. With no VM, these are the ports that `local` VMs
    /// share.
    FreedPorts(Option<VmId>, Vec<u16>),
    Meter(Box<MeterRecord>),
    /// The costs of the day with this number since 1970.
    CostDay(i64, Arc<Day>),
}

impl Snapshot {
    pub fn revision(&self) -> u64 {
        self.head.revision
    }

    pub fn fleet_id(&self) -> &Name {
        &self.head.id
    }

    /// The number of jobs in the snapshot, both live and ended.
    pub fn jobs(&self) -> usize {
        self.ended_jobs.len() + self.live_jobs.iter().map(LiveJobs::len).sum::<usize>()
    }

    /// Puts a [hold](Vm::held) on every open VM, as is needed when a backup is restored.
    pub fn with_vms_held(mut self) -> Self {
        let open = self.hosts.iter_mut().filter(|host| host.vm.state.is_open());
        open.for_each(|host| Arc::make_mut(&mut host.vm).held = true);
        self
    }

    /// Adds a record to the snapshot, replacing any that has the same key.
    pub fn with_record(mut self, key: RecordKey, value: Vec<u8>) -> Self {
        self.records.put(Arc::new(Record { key, value: value.into() }));
        self
    }

    pub fn into_items(self) -> impl Iterator<Item = Item> + Send {
        let live_jobs = self.live_jobs.into_iter().flat_map(LiveJobs::into_values).map(Arc::new);
        std::iter::once(Item::Head(self.head))
            .chain(self.pools.into_iter().map(|pool| Item::Pool(Box::new(pool))))
            .chain(self.hosts.into_iter().map(Item::Host))
            .chain(self.troubles)
            .chain(self.costs)
            .chain(self.ended_jobs.into_iter().chain(live_jobs).map(Item::Job))
            .chain(self.moves.into_iter().map(Item::Move))
            .chain(self.freed_ports)
            .chain(self.ended_vms.into_iter().map(Item::EndedVm))
            .chain(self.records.into_values().map(Item::Record))
    }
}

impl Fleet {
    pub fn snapshot(&self) -> Snapshot {
        let hosts = self.views().flat_map(|pool| pool.vms.iter());
        let troubles = self.views().flat_map(|pool| {
            let doubts =
                pool.offerings.doubts().map(|it| Item::Doubt(pool.spec.name.clone(), it.clone()));
            doubts.chain(pool.strays.all().values().cloned().map(Item::Stray))
        });
        let own = self.views().flat_map(|pool| pool.vms.iter());
        let tables = own.filter_map(|host| Some((Some(host.vm().id), host.ports()?)));
        let tables = tables.chain([(None, &self.shared_ports)]).filter(|it| !it.1.is_unused());
        Snapshot {
            freed_ports: tables.map(|(vm, ports)| Item::FreedPorts(vm, ports.freed())).collect(),
            head: Head {
                id: self.id.clone(),
                revision: self.revision,
                time: self.time,
                last_vm: self.last_vm,
                epochs: self.epochs.clone(),
            },
            pools: self.pools.iter().map(Pool::record).collect(),
            hosts: hosts.map(|host| host.record().clone()).collect(),
            troubles: troubles.collect(),
            costs: self.cost_items(),
            live_jobs: self.views().map(|pool| pool.jobs.clone()).collect(),
            moves: self.views().flat_map(|pool| pool.moves.all().values()).cloned().collect(),
            ended_jobs: self.history.jobs.clone(),
            ended_vms: self.history.vms.clone(),
            records: self.records.clone(),
        }
    }

    /// Adds the next item of a snapshot to a new fleet.
    pub fn restore(&mut self, item: Item) -> Result<(), Inconsistent> {
        self.restore_item(item)
            .map_err(|why| inconsistent!("an item of the snapshot contradicts the others: {why}"))
    }

    fn restore_item(&mut self, item: Item) -> Checked {
        match item {
            Item::Head(Head { id, revision, time, last_vm, epochs }) => {
                (self.id, self.revision, self.time) = (id, revision, time);
                (self.last_vm, self.epochs) = (last_vm, epochs);
            }
            Item::Pool(record) => {
                self.pools.push(Pool::new(*record)?);
                self.count_shared_ports(false);
            }
            Item::Host(record) => self.pool_mut(&record.vm.pool)?.restore_vm(record)?,
            Item::Job(job) if !job.state.is_live() => self.record_job(&job, None),
            Item::Job(job) => self.changing_ports_of(&job, |fleet| {
                let shared = fleet.pool_mut(&job.spec.pool)?.restore_job(&job)?;
                fleet.record_job(&job, Some(shared));
                fleet.meter_job(None, &job);
                Ok(())
            })?,
            Item::Move(moving) => self.changing_ports_of(&moving.job, |fleet| {
                fleet.pool_mut(&moving.job.spec.pool)?.add_move(&moving)
            })?,
            Item::FreedPorts(None, ports) => self.shared_ports.restore_freed(&ports)?,
            Item::FreedPorts(Some(vm), ports) => {
                let (pool, _) = self.find_vm(vm).ok_or_else(|| inconsistent!("{vm} is unknown"))?;
                self.pools[pool].restore_freed_ports(vm, &ports)?;
            }
            Item::Meter(record) => self.restore_meter(*record),
            Item::CostDay(number, day) => self.meter.restore_day(number, day),
            Item::Record(record) => self.records.put(record),
            Item::EndedVm(vm) => self.history.add_vm(&vm),
            Item::Doubt(pool, doubt) => self.pool_mut(&pool)?.restore_doubt(doubt),
            Item::Stray(stray) => self.pool_mut(&stray.pool)?.restore_stray(stray),
        }
        Ok(())
    }
}
