//! A VM that has not ended, together with the jobs on it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::room::{Room, Shape};
use crate::inconsistent::{Checked, ensure};
use crate::policy::OpenVm;
use crate::pool::jobs::LiveJobs;
use crate::port_table::PortTable;
use crate::{
    Billing, Devices, Group, HeadroomUnit, Job, JobSpec, Marks, Name, PortRange, Timestamp, Vm,
    VmView,
};

/// An overdue job is expected to run on for its age, times its forecast's `doubt`, times this factor.
const OVERRUN: f32 = 0.75;

/// A VM, the jobs on it, and the room that they leave.
#[derive(Clone, Debug)]
pub(crate) struct Host {
    record: HostRecord,
    room: Room,
    /// The serials of the jobs on this VM.
    jobs: BTreeSet<u64>,
    /// How many of its jobs may be asked to move.
    movable: usize,
    /// How many of its jobs are moving away.
    outgoing: usize,
    /// The serials of the jobs that are moving here. They have their room already.
    incoming: BTreeSet<u64>,
    /// The VM's groups, expected ends and ports. `None` until a job has needed any of them, which keeps most hosts
    /// small.
    extras: Option<Box<Extras>>,
    /// Whether the pool's policy asks when this VM's jobs will end.
    keeps_ends: bool,
    flags: [bool; 4],
}

/// Something that the pool has found out about a VM. Flags are not stored.
#[derive(Clone, Copy)]
pub(crate) enum Flag {
    /// The VM will reach `max_vm_age` within the time that a replacement takes to boot.
    Ageing,
    /// The VM was launched with other settings, and the pool drains such VMs.
    Outdated,
    /// The VM is empty and kept as headroom, but a cheaper type could provide that headroom just as well.
    Overpriced,
    /// The VM's room is saved for the first job in the queue. It takes no later job, so that it empties for that one.
    Saved,
}

#[derive(Clone, Debug, Default)]
struct Extras {
    /// How many jobs the VM has of each group, by the group's name and its `max_per_vm`.
    groups: BTreeMap<(Name, u32), u32>,
    /// The start and the doubt of each job that has a forecast, by its expected end and its serial.
    ends: BTreeMap<(Timestamp, u64), (Timestamp, f32)>,
    ports: PortTable,
}

/// The part of a host that its jobs do not imply, and that a snapshot must therefore keep.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HostRecord {
    pub(crate) vm: Arc<Vm>,
    /// Orders VMs of equal rank: the revision at which this one opened, or was last used as a spare.
    pub(crate) order: u64,
    /// The revision at which the VM last received a job.
    pub(crate) last_placed: u64,
    /// When a job last left the VM, or else when it opened.
    pub(crate) idle_since: Timestamp,
}

impl Host {
    pub(super) fn new(record: HostRecord, shape: Arc<Shape>, keeps_ends: bool) -> Self {
        let (jobs, movable, outgoing, incoming, extras, flags) = Default::default();
        let room = Room::empty(shape);
        Self { record, room, jobs, movable, outgoing, incoming, extras, keeps_ends, flags }
    }

    pub(crate) fn record(&self) -> &HostRecord {
        &self.record
    }

    pub(crate) fn vm(&self) -> &Arc<Vm> {
        &self.record.vm
    }

    pub(crate) fn room(&self) -> &Room {
        &self.room
    }

    pub(crate) fn jobs(&self) -> &BTreeSet<u64> {
        &self.jobs
    }

    pub(crate) fn incoming(&self) -> &BTreeSet<u64> {
        &self.incoming
    }

    /// How many of its jobs are movable, and how many of those are moving away.
    pub(crate) fn movable_and_outgoing(&self) -> (usize, usize) {
        (self.movable, self.outgoing)
    }

    pub(crate) fn is(&self, flag: Flag) -> bool {
        self.flags[flag as usize]
    }

    pub(crate) fn view(&self) -> VmView {
        VmView { vm: self.vm().clone(), used: self.room.used(), jobs: self.jobs.len() as u64 }
    }

    /// Whether the VM is a *spare*: empty, and open only because its time is paid for or empty VMs are kept as
    /// headroom.
    ///
    /// A spare stands in for a new VM: it is offered to a job last, and once used it counts as the newest VM. Jobs thus
    /// pack as they would if the spare had closed, so keeping it can only save money.
    pub(super) fn is_spare(&self, unit: HeadroomUnit) -> bool {
        let has_paid_time = self.vm().vm_type.billing != Billing::default();
        self.is_empty() && (has_paid_time || unit == HeadroomUnit::Vms)
    }

    /// Whether new jobs may be placed here. A VM whose jobs are moving away takes none.
    pub(crate) fn takes_jobs(&self) -> bool {
        self.vm().takes_jobs() && self.outgoing == 0
    }

    /// The VM's ports. `None` if no job on this VM has had a port.
    pub(crate) fn ports(&self) -> Option<&PortTable> {
        self.extras.as_ref().map(|extras| &extras.ports).filter(|ports| !ports.is_unused())
    }

    pub(crate) fn ports_mut(&mut self) -> &mut PortTable {
        &mut self.extras.get_or_insert_default().ports
    }

    pub(crate) fn free_ports(&self, range: PortRange) -> usize {
        self.ports().map_or(range.size(), |ports| ports.free_in(range))
    }

    /// Chooses the devices and ports of a job that fits. The ports come from `shared` if the VM has no network
    /// of its own.
    pub(crate) fn allot(
        &self,
        job: &JobSpec,
        range: PortRange,
        shared: Option<&PortTable>,
    ) -> Devices {
        let devices = self.room.pick_devices(&job.resources);
        if job.port_list().is_none() {
            return devices;
        }
        let unused = PortTable::default();
        devices.with_ports(job, shared.or(self.ports()).unwrap_or(&unused).free_ports(range))
    }

    /// Whether one more job of this group would keep within its own `max_per_vm`, and within that of each job of the
    /// group on this VM.
    pub(crate) fn admits(&self, group: Option<&Group>) -> bool {
        let Some(group) = group else { return true };
        let names = (group.name.clone(), 0)..=(group.name.clone(), u32::MAX);
        let members = self.extras.iter().flat_map(|extras| extras.groups.range(names.clone()));
        let (count, limit) = members.fold((0, group.max_per_vm), |(count, least), (key, jobs)| {
            (count + jobs, least.min(key.1))
        });
        count < limit
    }

    pub(crate) fn set(&mut self, flag: Flag, is_set: bool) {
        self.flags[flag as usize] = is_set;
    }

    /// Takes the VM's new record. One that was read from storage has its own copy of the VM type,
    /// which is swapped for the shared one to save memory.
    pub(super) fn set_vm(&mut self, mut vm: Arc<Vm>) {
        let shared = &self.record.vm.vm_type;
        if !Arc::ptr_eq(&vm.vm_type, shared) {
            Arc::make_mut(&mut vm).vm_type = shared.clone();
        }
        self.record.vm = vm;
    }

    /// Puts a job on the VM. `placed_at` is the revision of its event, or `None` if it comes from a snapshot.
    pub(crate) fn add(&mut self, job: &Job, placed_at: Option<u64>, unit: HeadroomUnit) -> Checked {
        if let Some(revision) = placed_at {
            self.record.last_placed = revision;
            self.record.order = if self.is_spare(unit) { revision } else { self.record.order };
        }
        self.jobs.insert(job.serial);
        self.movable += usize::from(job.marks.has(Marks::MOVABLE));
        self.occupy(job)
    }

    /// Takes a job off the VM. `left_at` is `None` if the job only goes because the VM has closed.
    pub(crate) fn remove(&mut self, job: &Job, left_at: Option<Timestamp>) -> Checked {
        ensure!(self.jobs.remove(&job.serial), "job {} is not on {}", job.spec.id, job.vm);
        self.record.idle_since = left_at.unwrap_or(self.record.idle_since);
        self.movable -= usize::from(job.marks.has(Marks::MOVABLE));
        self.free(job)
    }

    /// Counts one more job that is moving away, or one fewer.
    pub(crate) fn count_outgoing(&mut self, change: isize) {
        self.outgoing = self.outgoing.saturating_add_signed(change);
    }

    /// Keeps room for a job that is moving here.
    pub(crate) fn reserve(&mut self, job: &Job) -> Checked {
        self.incoming.insert(job.serial);
        self.occupy(job)
    }

    pub(crate) fn unreserve(&mut self, job: &Job) -> Checked {
        self.incoming.remove(&job.serial);
        self.free(job)
    }

    /// Starts or stops tracking when the jobs on this VM are expected to end.
    pub(super) fn keep_ends(&mut self, keeps: bool, live: &LiveJobs) {
        if std::mem::replace(&mut self.keeps_ends, keeps) != keeps {
            self.extras.iter_mut().for_each(|extras| extras.ends.clear());
            let serials: Vec<_> = self.jobs.iter().chain(&self.incoming).copied().collect();
            serials.into_iter().for_each(|serial| self.note_end(&live.whole(serial)));
        }
    }

    fn occupy(&mut self, job: &Job) -> Checked {
        self.set(Flag::Overpriced, false);
        self.note_end(job);
        if let Some(group) = job.spec.group() {
            let groups = &mut self.extras.get_or_insert_default().groups;
            *groups.entry((group.name.clone(), group.max_per_vm)).or_default() += 1;
        }
        job.devices.port_numbers().try_for_each(|port| self.ports_mut().take(port))?;
        self.room.take(&job.spec.resources, &job.devices)
    }

    fn note_end(&mut self, job: &Job) {
        if let Some(forecast) = job.forecast.filter(|_| self.keeps_ends) {
            let ends = &mut self.extras.get_or_insert_default().ends;
            ends.insert((forecast.end, job.serial), (job.created, forecast.doubt));
        }
    }

    fn free(&mut self, job: &Job) -> Checked {
        if let Some((extras, forecast)) = self.extras.as_mut().zip(job.forecast) {
            extras.ends.remove(&(forecast.end, job.serial));
        }
        if let Some(group) = job.spec.group() {
            let key = (group.name.clone(), group.max_per_vm);
            let groups = &mut self.extras.get_or_insert_default().groups;
            let count = groups.remove(&key).unwrap_or(0);
            ensure!(count > 0, "{} has no job of the group of job {}", job.vm, job.spec.id);
            groups.extend((count > 1).then_some((key, count - 1)));
        }
        job.devices.port_numbers().try_for_each(|port| self.ports_mut().free(port))?;
        self.room.give_back(&job.spec.resources, &job.devices)
    }
}

impl OpenVm for Host {
    fn free_share(&self) -> u64 {
        self.room.free_share()
    }

    fn last_placed(&self) -> u64 {
        self.record.last_placed
    }

    /// How long until the last job is expected to end. A job that has outlived its forecast is expected to run on for a
    /// share of its age, and a less certain forecast gives a larger share.
    fn time_left(&self, now: Timestamp) -> Duration {
        let Some(Extras { ends, .. }) = self.extras.as_deref() else { return Duration::ZERO };
        let planned = ends.last_key_value().map(|((end, _), _)| *end - now);
        let overdue = ends.first_key_value().filter(|((end, _), _)| *end < now);
        let revised = overdue.map(|(_, (began, doubt))| (now - *began).mul_f32(OVERRUN * doubt));
        planned.max(revised).unwrap_or_default()
    }

    fn is_empty(&self) -> bool {
        self.jobs.is_empty() && self.incoming.is_empty()
    }
}
