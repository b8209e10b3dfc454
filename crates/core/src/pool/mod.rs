//! One pool's VMs and live jobs, and how events change them.

mod books;
mod choose;
mod consolidate;
mod dear;
mod demands;
mod explain;
mod filing;
mod following;
mod forecast;
mod gaps;
mod headroom;
mod host;
mod hosts;
mod jobs;
mod ledger;
mod live_job;
mod live_jobs;
mod misfit;
mod moves;
mod offerings;
mod opening;
mod paper;
mod passing;
mod plain;
mod queue;
mod replan;
mod room;
mod sheets;
mod shelf;
mod shift;
mod spec;
mod status;
mod type_cost;
mod upkeep;
mod verify;
mod waiting;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use choose::Choice;
pub use explain::{Explanation, Verdict};
pub(crate) use following::Learned;
pub(crate) use forecast::Forecaster;
pub(crate) use gaps::Gap;
pub(crate) use host::{Host, HostRecord};
pub use ledger::Usage;
pub(crate) use live_job::{Kept, LiveJob};
pub(crate) use live_jobs::LiveJobs;
pub(crate) use offerings::{Prospect, Try};
pub(crate) use opening::Offer;
pub use plain::PlainPool;
pub(crate) use replan::Plan;
pub use spec::{Headroom, HeadroomUnit, InvalidPool, Launching, PoolSpec, TypeRule};
pub use status::PoolStatus;
pub(crate) use upkeep::Chore;

use crate::policy::Policy;
use crate::{CostBound, Doubt, Name, PoolChange, Stray, StrayId, Timestamp, Vm, VmId, VmState};
use filing::{Review, Sets};
use hosts::Hosts;
use ledger::Ledger;
use moves::Moves;
use offerings::Offering;
use queue::Queue;
use room::Shape;
use sheets::Sheets;
use shelf::Shelf;
use waiting::Waiting;

/// The methods that return `Option<()>` give `None` for an event that cannot follow the ones before.
#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) record: PoolRecord,
    pub(crate) jobs: LiveJobs,
    pub(crate) hosts: Hosts,
    pub(crate) strays: BTreeMap<StrayId, Arc<Stray>>,
    pub(crate) doubts: BTreeMap<Offering, Arc<Doubt>>,
    pub(crate) moves: Moves,
    // The rest follows from those.
    /// The serials of the waiting jobs whose VMs are not open.
    pub(crate) stranded: BTreeSet<u64>,
    /// The highest serial that a stray has had.
    pub(crate) last_stray: u64,
    policy: Box<dyn Policy>,
    /// Both are of the configured types.
    shapes: Vec<Shape>,
    sheets: Sheets,
    shelves: Vec<Shelf>,
    /// Their fit indexes stay empty until one is needed, so that a replay need not keep them up.
    is_indexed: bool,
    cost_bound: CostBound,
    sets: Sets,
    /// Empty open VMs, by when to consider closing them.
    reviews: BTreeSet<(Review, VmId)>,
    /// VMs that take jobs, by when they grow old.
    ages: BTreeSet<(Timestamp, VmId)>,
    /// How many headroom jobs would fit, for each kind of [`filing::Stock`].
    slots: [u128; 3],
    /// `None` if VMs start at once, so that no waiting job needs to move.
    waiting: Option<Waiting>,
    queue: Queue,
    /// VMs that may have room for a waiting job, by when to look.
    roomy: BTreeSet<(Timestamp, VmId)>,
    /// For each offering that was once in doubt: when that was cleared, and after how many failures.
    cleared: BTreeMap<Offering, (Timestamp, u32)>,
    /// When to look at the blocked VMs again.
    replan_at: Timestamp,
    /// Likewise for the VMs that are kept as headroom.
    headroom_look: Timestamp,
}

/// The part of a pool that its VMs and jobs do not imply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PoolRecord {
    pub(crate) spec: Arc<PoolSpec>,
    pub(crate) shut_down: bool,
    ledger: Ledger,
    /// The VM of each class that opened last, whether or not it is still open.
    newest: [Option<VmId>; 2],
    /// Unused. Fields are stored by position, and format version 1 has this one.
    short: BTreeMap<Name, Timestamp>,
    /// When its last job ended, or else when it was made.
    idle_since: Timestamp,
    /// `None` if a VM has become ready since the last failure.
    failure: Option<Failure>,
    pub(crate) forecaster: Forecaster,
    /// The account that its calls last went to. `None` until that is known, or if there is none.
    #[serde(default)]
    pub(crate) account: Option<Name>,
    /// The moves that it may still ask for.
    #[serde(default)]
    move_credit: f64,
    /// Those that were confirmed.
    #[serde(default)]
    moves_made: u64,
    #[serde(default)]
    pub(crate) learned: Learned,
}

/// The latest failure to start a VM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub reason: Name,
    pub at: Timestamp,
    /// Failures in a row, this one included.
    pub count: u64,
}

impl PoolRecord {
    pub(crate) fn new(spec: Arc<PoolSpec>, now: Timestamp) -> Self {
        let (shut_down, ledger, newest, short, failure, forecaster, account) = Default::default();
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
            move_credit: 0.0,
            moves_made: 0,
            learned: Learned::default(),
        }
    }
}

impl Pool {
    pub(crate) fn new(record: PoolRecord) -> Option<Self> {
        record.spec.validate().ok()?;
        let policy = record.learned.policy(&record.spec).build().ok()?;
        let (jobs, hosts, strays, doubts, stranded, last_stray, shelves) = Default::default();
        let (sets, reviews, ages, slots, waiting, roomy, cleared) = Default::default();
        let mut pool = Self {
            record,
            jobs,
            hosts,
            strays,
            doubts,
            stranded,
            last_stray,
            policy,
            shelves,
            is_indexed: false,
            sets,
            reviews,
            ages,
            slots,
            waiting,
            moves: Moves::default(),
            queue: Queue::default(),
            roomy,
            cleared,
            replan_at: Timestamp::MIN,
            headroom_look: Timestamp::MIN,
            shapes: Vec::new(),
            sheets: Sheets::default(),
            cost_bound: CostBound::default(),
        };
        pool.prepare_types();
        pool.index_waiting();
        pool.index_queue(true);
        Some(pool)
    }

    pub(crate) fn spec(&self) -> &PoolSpec {
        &self.record.spec
    }

    pub(crate) fn apply_change(&mut self, change: &PoolChange, now: Timestamp) -> Option<()> {
        self.record.ledger.advance(now);
        match change {
            PoolChange::Configured(spec) => {
                spec.validate().ok()?;
                self.record.learned.reconfigure(&self.record.spec, spec);
                self.policy = self.record.learned.policy(spec).build().ok()?;
                if spec.provider != self.spec().provider {
                    self.record.account = None;
                }
                self.record.spec = spec.clone();
                self.review_doubts(now);
                self.replan_soon();
                self.ages.clear();
                self.types_changed();
                self.index_queue(true);
                self.review_passing(true)?;
                for id in self.hosts.ids() {
                    self.hosts.get_mut(&id)?.ageing = false;
                    self.set_vm(&self.hosts[&id].vm().clone())?;
                }
            }
            PoolChange::ShutDown => self.record.shut_down = true,
            PoolChange::Resumed => {
                self.record.shut_down = false;
                self.record.idle_since = now;
            }
            PoolChange::Short(..) => {}
            PoolChange::SetBack(_) | PoolChange::Move(..) => return None,
            PoolChange::Failed(reason) => {
                let count = self
                    .record
                    .failure
                    .as_ref()
                    .map_or(0, |failure| failure.count)
                    .saturating_add(1);
                self.record.failure = Some(Failure { reason: reason.clone(), at: now, count });
            }
            PoolChange::Doubted(doubt) => self.add_doubt(doubt),
            PoolChange::Trusted(vm_type, zone) => {
                let (offering, doubt) =
                    self.doubts.remove_entry(&(vm_type.clone(), zone.clone()))?;
                self.cleared.insert(offering, (now, doubt.failures));
                self.headroom_look = Timestamp::MIN;
                self.replan_soon();
            }
            PoolChange::Compared(standings) => self.record.learned.standings = standings.clone(),
            PoolChange::Switched(switch) => self.switch_to(&switch.rule)?,
            PoolChange::Stray(stray) => self.apply_stray(stray),
            PoolChange::StrayGone(id) => self.remove_stray(id)?,
            PoolChange::Account(account) => self.record.account = Some(account.clone()),
            PoolChange::Removed => {
                return (self.on_the_books() == 0 && self.jobs.is_empty()).then_some(());
            }
        }
        Some(())
    }

    pub(crate) fn apply_vm(&mut self, vm: &Arc<Vm>, revision: u64, now: Timestamp) -> Option<()> {
        self.record.ledger.advance(now);
        let Some(old) = self.hosts.get(&vm.id).map(|host| host.vm().clone()) else {
            (vm.state == VmState::Starting).then_some(())?;
            *self.record.newest.get_mut(usize::from(vm.class))? = Some(vm.id);
            self.record.ledger.vm_changed(None, vm);
            let shelves = self.shelves.len();
            self.add_host(HostRecord {
                vm: vm.clone(),
                turn: revision,
                last_placed: 0,
                idle_since: now,
            })?;
            if self.shelves.len() > shelves {
                self.types_changed();
            }
            return Some(());
        };
        ((&old.vm_type, old.class) == (&vm.vm_type, vm.class)).then_some(())?;
        self.record.ledger.vm_changed(Some(&old), vm);
        if old.held && !vm.held {
            self.offer_room(vm.id);
        }
        if old.state == VmState::Starting && vm.state == VmState::Ready {
            self.record.failure = None;
            self.offer_room(vm.id);
        }
        if old.state == VmState::Starting && !vm.state.is_open() {
            self.strand_jobs(vm.id)?;
        }
        self.set_vm(vm)?;
        self.review_incoming(vm.id);
        if vm.state.has_ended() {
            self.hosts.remove(&vm.id);
            self.roomy.remove(&(Timestamp::MIN, vm.id));
            self.forget_passing(vm.id);
            let at = self.shelves.iter().position(|shelf| shelf.is_for(vm))?;
            self.shelves[at].vms -= 1;
            if self.shelves[at].vms == 0 {
                self.shelves.remove(at);
                self.types_changed();
            }
        }
        Some(())
    }

    /// Adds an empty host, as it opens or as a snapshot is read.
    pub(crate) fn add_host(&mut self, record: HostRecord) -> Option<()> {
        let vm = record.vm.clone();
        if !self.shelves.iter().any(|shelf| shelf.is_for(&vm)) {
            vm.vm_type.validate().ok()?;
            self.shelves.push(Shelf::new(&vm));
            self.prepare_types();
        }
        let at = self.shelves.iter().position(|shelf| shelf.is_for(&vm))?;
        self.hosts.get(&vm.id).is_none().then_some(())?;
        self.shelves[at].vms += 1;
        self.hosts.insert(Host::new(record, self.shelves[at].shape.clone()));
        self.set_vm(&vm)
    }

    pub(crate) fn add_doubt(&mut self, doubt: &Arc<Doubt>) {
        self.doubts.insert((doubt.vm_type.clone(), doubt.zone.clone()), doubt.clone());
        self.headroom_look = Timestamp::MIN;
        self.replan_soon();
    }

    fn set_vm(&mut self, vm: &Arc<Vm>) -> Option<()> {
        let outdated = self.is_outdated(vm);
        self.track_age(vm);
        self.edit(vm.id, |host| {
            host.set_vm(vm.clone());
            host.outdated = outdated;
            Some(())
        })
    }

    /// Works out what follows from the types that are configured or still running.
    fn prepare_types(&mut self) {
        let configured = &self.record.spec.vm_types;
        if !self.shapes.iter().map(|shape| &shape.vm_type).eq(configured) {
            self.shapes = configured.iter().cloned().map(Shape::new).collect();
            self.sheets = Sheets::new(configured);
        }
        let running = self.shelves.iter().map(|shelf| &shelf.shape.vm_type);
        self.cost_bound.set_types(configured.iter().chain(running).map(|vm_type| &**vm_type));
        self.headroom_look = Timestamp::MIN;
    }

    fn types_changed(&mut self) {
        let configured = self.record.spec.vm_types.iter().map(|vm_type| vm_type.usable());
        let running = self.shelves.iter().map(|shelf| shelf.shape.usable.clone());
        self.record.ledger.set_types(configured.chain(running));
        self.prepare_types();
        self.record.ledger.set_least_rate(&self.cost_bound);
        self.index_waiting();
        self.index_queue(false);
    }
}
