//! A VM that has not ended, together with the jobs on it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::LiveJobs;
use super::filing::Filed;
use super::room::{Room, Shape};
use crate::policy::OpenVm;
use crate::{Billing, Group, HeadroomUnit, Job, Marks, Name, PoolSpec, Timestamp, Vm, VmView};

/// A VM takes this share of its size in jobs that pass the first in the queue, and then no more.
const MOST_PASSING: f64 = 0.5;
/// The share of its age that an overdue job is expected to run on, for each unit of doubt.
const OVERRUN: f32 = 0.75;

#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) record: HostRecord,
    pub(crate) room: Room,
    /// The serials of its jobs.
    pub(crate) jobs: BTreeSet<u64>,
    /// How many of those are movable, and how many are moving away.
    pub(super) movable: usize,
    pub(super) outgoing: usize,
    /// The serials of the jobs that are moving here. They have their room already.
    pub(super) incoming: BTreeSet<u64>,
    /// None of its jobs is asked to move before then.
    pub(super) left_alone_until: Timestamp,
    /// How many times it has been left alone.
    pub(super) rests: u32,
    /// `None` until it has had a job with a group or a forecast.
    extras: Option<Box<Extras>>,
    /// Whether its pool's policy asks when its jobs will end.
    keeps_ends: bool,
    /// It is within a boot of `max_vm_age`.
    pub(super) ageing: bool,
    /// It was launched with other settings, and its pool drains such VMs.
    pub(super) outdated: bool,
    /// It is empty and kept as headroom, which a cheaper type would give as well.
    pub(super) costly: bool,
    /// It stays open until then, in case a waiting job needs its room after all.
    pub(super) reserved_until: Timestamp,
    /// The share of it that has gone to jobs which passed the first in the queue, ended ones included.
    pub(super) passing: f64,
    /// Where the pool has filed it.
    pub(super) filed: Filed,
}

// A large fleet has very many, and one more word would take the next size of allocation.
const _: () = assert!(size_of::<Host>() <= 256);

#[derive(Debug, Default)]
struct Extras {
    /// How many jobs it has of each group and limit.
    groups: BTreeMap<(Name, u32), u32>,
    /// Its jobs that have forecasts, by expected end and serial, with their starts and doubts.
    ends: BTreeMap<(Timestamp, u64), (Timestamp, f32)>,
}

/// The part of a host that its jobs do not imply, and that a snapshot must therefore keep.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HostRecord {
    pub(crate) vm: Arc<Vm>,
    /// Its place in line among VMs of one rank: the revision at which it opened, or was reused.
    pub(crate) turn: u64,
    /// The revision at which it last received a job.
    pub(crate) last_placed: u64,
    /// When its last job left, or else when it opened.
    pub(crate) idle_since: Timestamp,
}

impl Host {
    pub(super) fn new(record: HostRecord, shape: Arc<Shape>) -> Self {
        let (jobs, extras, ageing, outdated, filed) = Default::default();
        let vm = record.vm.clone();
        let mut host = Self {
            record,
            room: Room::empty(shape),
            jobs,
            extras,
            ageing,
            outdated,
            keeps_ends: false,
            costly: false,
            reserved_until: Timestamp::MIN,
            passing: 0.0,
            movable: 0,
            outgoing: 0,
            incoming: BTreeSet::new(),
            left_alone_until: Timestamp::MIN,
            rests: 0,
            filed,
        };
        host.set_vm(vm);
        host
    }

    /// A record that was read from storage has its own copy of the VM type. This shares the shelf's.
    pub(super) fn set_vm(&mut self, mut vm: Arc<Vm>) {
        let shared = &self.room.shape.vm_type;
        if !Arc::ptr_eq(&vm.vm_type, shared) {
            Arc::make_mut(&mut vm).vm_type = shared.clone();
        }
        self.record.vm = vm;
    }

    pub(crate) fn vm(&self) -> &Arc<Vm> {
        &self.record.vm
    }

    /// Whether it is open only because its time is paid for, or to be empty. Such a VM stands in for a new one: it is
    /// the last resort, and goes to the back of the line when used. Jobs then pack as they would had
    /// it closed, and keeping it can only save money.
    pub(crate) fn is_spare(&self, spec: &PoolSpec) -> bool {
        self.is_vacant()
            && (self.vm().vm_type.billing != Billing::default()
                || spec.headroom_unit == HeadroomUnit::Vms)
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.jobs.is_empty() && self.incoming.is_empty()
    }

    /// One that is being emptied takes none.
    pub(super) fn takes_jobs(&self) -> bool {
        self.vm().takes_jobs() && self.outgoing == 0
    }

    /// Whether its room is saved for the first job in the queue.
    pub(super) fn is_saved(&self) -> bool {
        self.passing >= MOST_PASSING
    }

    pub(crate) fn view(&self) -> VmView {
        VmView { vm: self.vm().clone(), used: self.room.used(), jobs: self.jobs.len() as u64 }
    }

    /// Whether one more job of a group keeps within its own limit and those of the jobs here.
    pub(crate) fn admits(&self, group: &Group) -> bool {
        let Some(Extras { groups, .. }) = self.extras.as_deref() else {
            return group.max_per_vm > 0;
        };
        let members = groups.range((group.name.clone(), 0)..=(group.name.clone(), u32::MAX));
        let (count, limit) = members.fold((0, group.max_per_vm), |(count, least), (key, jobs)| {
            (count + jobs, least.min(key.1))
        });
        count < limit
    }

    pub(super) fn add(&mut self, job: &Job) -> Option<()> {
        self.jobs.insert(job.serial);
        self.movable += usize::from(job.marks.has(Marks::MOVABLE));
        self.occupy(job)
    }

    pub(super) fn remove(&mut self, job: &Job) -> Option<()> {
        self.jobs.take(&job.serial)?;
        self.movable -= usize::from(job.marks.has(Marks::MOVABLE));
        self.free(job)
    }

    /// Gives a job room, and does not yet count it as here.
    pub(super) fn occupy(&mut self, job: &Job) -> Option<()> {
        self.room.take(&job.spec.resources, &job.devices)?;
        self.costly = false;
        self.note_end(job);
        if let Some(group) = job.spec.group() {
            *self
                .extras
                .get_or_insert_default()
                .groups
                .entry((group.name.clone(), group.max_per_vm))
                .or_default() += 1;
        }
        Some(())
    }

    /// Begins or ceases to keep the ends of the jobs that have room here.
    pub(super) fn keep_ends(&mut self, keeps: bool, live: &LiveJobs) {
        if std::mem::replace(&mut self.keeps_ends, keeps) != keeps {
            self.extras.iter_mut().for_each(|extras| extras.ends.clear());
            let serials: Vec<_> = self.jobs.iter().chain(&self.incoming).copied().collect();
            serials.into_iter().for_each(|serial| self.note_end(&live.whole(serial)));
        }
    }

    fn note_end(&mut self, job: &Job) {
        if let Some(forecast) = job.forecast.filter(|_| self.keeps_ends) {
            let ends = &mut self.extras.get_or_insert_default().ends;
            ends.insert((forecast.end, job.serial), (job.created, forecast.doubt));
        }
    }

    pub(super) fn free(&mut self, job: &Job) -> Option<()> {
        if let Some(forecast) = job.forecast.filter(|_| self.keeps_ends) {
            self.extras.as_mut()?.ends.remove(&(forecast.end, job.serial));
        }
        if let Some(group) = job.spec.group() {
            let key = (group.name.clone(), group.max_per_vm);
            let groups = &mut self.extras.as_mut()?.groups;
            let count = groups.remove(&key)?;
            groups.extend((count > 1).then_some((key, count - 1)));
        }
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

    /// A job that has outlived its forecast is expected to go on for a share of its age, the larger
    /// the more doubtful the forecast was.
    fn time_left(&self, now: Timestamp) -> Duration {
        let Some(Extras { ends, .. }) = self.extras.as_deref() else { return Duration::ZERO };
        let planned = ends.last_key_value().map(|((end, _), _)| *end - now);
        let overdue = ends.first_key_value().filter(|((end, _), _)| *end < now);
        let revised = overdue.map(|(_, (began, doubt))| (now - *began).mul_f32(OVERRUN * doubt));
        planned.max(revised).unwrap_or_default()
    }

    fn is_empty(&self) -> bool {
        self.is_vacant()
    }
}
