//! What the client knows of one job. The job's handle, its tokio tasks and the tracker share it.

use fleetfit_core::Name;
use fleetfit_proto::{current, message, v1};
use parking_lot::Mutex;
use prost::bytes::Bytes;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::Error;
use crate::calls::encode;
use crate::record::{Record, adoptions_of};

pub(crate) struct Entry {
    pub(crate) job_id: Name,
    pub(crate) request_id: Name,
    /// Whether the job's request may take over (adopt) a job that was placed before.
    pub(crate) adopts: bool,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
pub(crate) struct State {
    /// The job's newest record. `None` until the job is known to be placed.
    pub(crate) job: Option<Record>,
    /// When `job` was first set.
    pub(crate) known_since: Option<Instant>,
    /// The job's record when it began to run, or when its caller last moved it.
    pub(crate) place: Option<Record>,
    /// A move is being confirmed, so the daemon may already have the job on its new VM.
    pub(crate) is_confirming: bool,
    /// The VM of the job's last move. It differs from the VM in `place` if another caller confirmed that move.
    pub(crate) moved_to: Option<Name>,
    /// Why the job has ended, or will not start.
    pub(crate) end: Option<Box<Error>>,
    /// Whether the job may have been placed. `None` until the last try to place it is over.
    pub(crate) needs_release: Option<bool>,
    /// The caller has been given the job's handle. This is recorded only for a request that adopts.
    pub(crate) is_handed_over: bool,
    /// The handle has been dropped, released or detached.
    pub(crate) abandoned: bool,
    /// The outcome of the release. `None` until the release is answered, or has taken too long.
    pub(crate) released: Option<Result<(), Box<Error>>>,
    /// Nothing more will be sent about the job.
    pub(crate) forgotten: bool,
}

impl Entry {
    pub(crate) fn new(job_id: &str, request_id: &str, adopts: bool) -> Self {
        let (state, changed) = Default::default();
        Self { job_id: job_id.into(), request_id: request_id.into(), adopts, state, changed }
    }

    /// Whether letting go of the job should release it. An adopted job is running work, so if the call that adopted it
    /// fails before the caller has a handle, the job must go on.
    pub(crate) fn is_ours_to_release(&self) -> bool {
        let is_new = |job: &Record| adoptions_of(&job.decode_current()) == 0;
        // Never release a job that another program has adopted: a restored backup could take this client for the holder
        // again, and obey.
        let is_adopted = |end: &Error| end.reason() == "JOB_ADOPTED";
        self.read(|state| {
            !state.end.as_deref().is_some_and(is_adopted)
                && (!self.adopts || state.is_handed_over || state.job.as_ref().is_some_and(is_new))
        })
    }

    /// Returns the operation that takes the job from whoever holds it under the request id `earlier`, and gives it to
    /// the client `holder`.
    pub(crate) fn adoption_from(&self, earlier: &str, holder: &str) -> Bytes {
        encode(current::operation::Request::Adopt(message!(current::AdoptRequest {
            job_id: self.job_id.to_string(),
            previous_request_id: earlier.into(),
            request_id: self.request_id.to_string(),
            holder: holder.into(),
        })))
    }

    pub(crate) fn read<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.state.lock())
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.notify_waiters();
    }

    /// Waits until `look` returns `Some` for the state, and returns that value.
    pub(crate) async fn until<T>(&self, mut look: impl FnMut(&State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = self.read(&mut look) {
                return found;
            }
            changed.await;
        }
    }

    /// Records that nobody holds the job any more. Returns false if that was already recorded.
    pub(crate) fn abandon(&self) -> bool {
        let mut was_held = false;
        self.update(|state| was_held = !std::mem::replace(&mut state.abandoned, true));
        was_held
    }

    /// Records why the job has ended, unless a cause is recorded already.
    pub(crate) fn end(&self, cause: Error) {
        self.update(|state| _ = state.end.get_or_insert(cause.into()));
    }

    /// Applies a record of the job from the daemon, unless the entry already has a later one.
    pub(crate) fn learn(&self, job: Record) {
        let progress = |job: &Record| (job.has_ended, job.state == v1::JobState::Running);
        self.update_if(
            |state| {
                state.job.as_ref().is_none_or(|old| progress(old) <= progress(&job) && *old != job)
            },
            |state| {
                state.known_since.get_or_insert_with(Instant::now);
                if job.has_ended && state.end.is_none() {
                    state.end = Error::end_of(&job.decode()).map(Box::new);
                }
                if state.place.is_none() && job.state == v1::JobState::Running {
                    state.place = Some(job.clone());
                }
                // An ended job keeps its VM, so that the caller can still learn that the VM had drained.
                let vm =
                    state.job.as_ref().filter(|_| job.has_ended).and_then(|old| old.vm.clone());
                state.job = Some(job.clone().or_on(vm));
            },
        );
    }

    /// Applies the job's record on the VM that its caller has just moved it to.
    pub(crate) fn arrive(&self, job: Record) {
        self.update(|state| {
            if state.job.as_ref().is_none_or(|old| !old.has_ended && old.vm_id() != job.vm_id()) {
                state.job = Some(job.clone());
            }
            state.moved_to = None;
            state.place = Some(job);
        });
    }

    fn update_if(&self, is_news: impl FnOnce(&State) -> bool, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        if is_news(&state) {
            change(&mut state);
            drop(state);
            self.changed.notify_waiters();
        }
    }
}

impl State {
    pub(crate) fn is_unwanted(&self) -> bool {
        self.abandoned || self.end.is_some()
    }

    /// Whether the job is known to be placed, and is still wanted.
    pub(crate) fn is_live(&self) -> bool {
        self.job.is_some() && !self.is_unwanted()
    }

    /// The VM that the daemon must agree the job is on. `None` unless the job runs and is not moving.
    pub(crate) fn settled_vm(&self) -> Option<Name> {
        let place = self.place.as_ref().filter(|_| !self.is_confirming)?.vm_id();
        place.filter(|own| self.moved_to.as_ref().is_none_or(|vm| vm == own))
    }
}
