//! The calls with which a layer above manages [warm tasks](crate::Warm), and with which the executor reports on them.

use std::collections::BTreeSet;

use fleetfit_core::{Fleet, JobSpec, Name, RecordKey, Refusal, Terms, Timestamp, VmId};
use fleetfit_provider::fingerprint;

use super::stored::{LAYER, encode};
use super::{Books, Submission, Submitted, TaskKey};
use crate::warm::Warmth;
use crate::{Contact, Request, SharedInputs, Task};

/// The current state of one warm task.
#[non_exhaustive]
pub struct WarmView<'a> {
    pub given: &'a Submitted,
    pub task: &'a Task,
    /// When the task became ready, and at which address.
    pub ready: Option<&'a (Timestamp, Name)>,
    /// Whether the task has been handed a payload. After a restore, this may be learned only from its VM.
    pub is_handed: bool,
    pub is_stopping: bool,
    /// The reason that was given to [`Books::stop_warm`]. Empty if that is not what is stopping the task.
    pub why_stopped: &'a Name,
    /// Whether the task is from a restored backup, and its pool's hold has not been lifted.
    pub is_held: bool,
    pub contact: Contact,
}

impl Books {
    /// Creates a warm task, places its job, and returns its serial. The task's name is the request's name with a random
    /// suffix. If the job is refused, nothing changes.
    pub fn start_warm(
        &mut self,
        request: Request,
        terms: Terms,
        fleet: &mut Fleet,
        now: Timestamp,
    ) -> Result<u64, Refusal> {
        // The epoch is random, so no name comes up again, even after a restore.
        let moment = format!("{} {}", fleet.epoch(), fleet.revision());
        let draw =
            |tries: u64| fingerprint([("moment", moment.clone()), ("tries", tries.to_string())]);
        let mut names = (0..)
            .map(draw)
            .map(|it| (Name::from(format!("{}-{:010x}", request.name, it >> 24)), it));
        let (name, drawn) =
            names.find(|(name, _)| !self.index.names.contains_key(name)).expect("one is free");
        let (serial, folder) =
            (self.next_serial(), format!("{:.6}{drawn:016x}", fleet.epoch().to_string()).into());
        let request = Request { name: name.clone(), retries: 0, retry_failed: 0, ..request };
        let given = Submitted { serial, name, created: now, request, folder, inputs: None };
        let spec: JobSpec = self.job_for(&given, &Task::default(), fleet);
        let job = fleet.place_on_terms(spec, terms, now)?;
        fleet.put_record(RecordKey::new(LAYER, serial, 0), encode(&given), now);
        self.add(Submission::new(given));
        self.edit(key_of(serial), |task| {
            task.job = Some(Box::new((&*job).into()));
            task.warmth = Some(Box::new(Warmth { contact: Contact::Good, ..Warmth::default() }));
        });
        Ok(serial)
    }

    /// The warm task with this serial. `None` if it has been forgotten, or is not warm.
    pub fn warm(&self, serial: u64) -> Option<WarmView<'_>> {
        let submission = self.submissions.get(&serial)?;
        let (given, task) = (&**submission.given(), &submission.tasks()[0]);
        let warmth = task.warmth.as_ref()?;
        Some(WarmView {
            given,
            task,
            ready: warmth.ready.as_ref(),
            is_handed: warmth.is_handed,
            is_stopping: task.is_cancelling,
            why_stopped: &warmth.why_stopped,
            is_held: self.hold.covers(given),
            contact: warmth.contact,
        })
    }

    /// The serial of the task with this id.
    pub fn serial_of(&self, id: &str) -> Option<u64> {
        self.find(id).ok().map(|named| named.serial)
    }

    /// The serials of the warm tasks that have changed or been forgotten since the last call.
    pub fn take_warm_news(&mut self) -> BTreeSet<u64> {
        std::mem::take(&mut self.news.warm)
    }

    /// Gives a warm task its payload. Once this is committed, the executor writes the payload to a file on the VM.
    pub fn hand_over(&mut self, serial: u64, payload: Vec<u8>) {
        self.edit_warmth(key_of(serial), |it| {
            (it.is_handed, it.payload) = (true, Some(payload.into()))
        });
        self.task(key_of(serial)).attempt().map(|it| it.vm).inspect(|vm| self.news.wake_vm(*vm));
    }

    /// Cancels a warm task, and records `why` as the reason.
    pub fn stop_warm(&mut self, serial: u64, why: &str, fleet: &mut Fleet, now: Timestamp) {
        let key = key_of(serial);
        if self.warm(serial).is_some_and(|it| !it.task.state.has_ended() && !it.is_stopping) {
            self.edit_warmth(key, |warmth| warmth.why_stopped = why.into());
            self.cancel_one(key, fleet, now);
        }
    }

    /// Removes a warm task that has ended, and its log.
    pub fn forget_warm(&mut self, serial: u64, fleet: &mut Fleet, now: Timestamp) {
        self.erase(serial, fleet, now);
    }

    /// Sets which shared archives stay in the store. An archive that the previous call named, and this one does not, is
    /// deleted.
    pub fn keep_shared_inputs<'a>(&mut self, inputs: impl Iterator<Item = &'a SharedInputs>) {
        let folders = inputs.map(|it| it.folder.clone()).collect();
        let earlier = std::mem::replace(&mut self.index.shared_folders, folders);
        earlier.difference(&self.index.shared_folders).for_each(|it| self.news.discard(it.clone()));
    }

    /// Records what a VM has just reported about a warm task. `address` is given if the task is ready. Returns the
    /// task's new state, or `None` if its attempt has ended.
    pub(crate) fn hear_from_warm(
        &mut self,
        (key, name): (TaskKey, &Name),
        address: Option<Name>,
        is_handed: bool,
        now: Timestamp,
    ) -> Option<Warmth> {
        self.is_under_way(key, name).then_some(())?;
        self.edit_warmth(key, |warmth| {
            warmth.ready = warmth.ready.take().or(address.map(|address| (now, address)));
            warmth.payload.take_if(|_| is_handed);
            (warmth.is_handed, warmth.contact) = (warmth.is_handed || is_handed, Contact::Good);
        });
        self.task(key).warmth.as_deref().cloned()
    }

    /// The names of the attempts that are under way on a VM.
    pub(crate) fn attempts_on(&self, vm: VmId) -> BTreeSet<Name> {
        self.index
            .tasks_on(vm)
            .filter_map(|key| Some(self.task(key).attempt()?.name.clone()))
            .collect()
    }

    /// Records that there is no connection to a VM, in each warm task that may be running there.
    pub(crate) fn lose_contact(&mut self, vm: VmId, now: Timestamp) {
        for key in Vec::from_iter(self.index.tasks_on(vm)) {
            let task = self.task(key);
            let may_run = task.attempt().is_some_and(|attempt| attempt.boot.is_some());
            if may_run
                && task.warmth.as_ref().is_some_and(|it| !matches!(it.contact, Contact::LostAt(_)))
            {
                self.edit_warmth(key, |warmth| warmth.contact = Contact::LostAt(now));
            }
        }
    }

    fn edit_warmth(&mut self, key: TaskKey, change: impl FnOnce(&mut Warmth)) {
        self.edit(key, |task| task.warmth.as_deref_mut().map(change));
    }
}

/// The key of a warm task. Its position is always 0, since a warm task is never in an array.
fn key_of(serial: u64) -> TaskKey {
    TaskKey { serial, position: 0 }
}
