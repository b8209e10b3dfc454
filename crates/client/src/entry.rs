//! What is known of one job. Its handle, its tasks and the tracker share it.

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
    /// Whether its request may take over a job that was placed before.
    pub(crate) adopts: bool,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
pub(crate) struct State {
    /// `None` until it is known to be placed.
    pub(crate) job: Option<Record>,
    /// When `job` was first set.
    pub(crate) known_since: Option<Instant>,
    /// Its record as it began to run, or as its caller last moved it.
    pub(crate) place: Option<Record>,
    /// A move is being confirmed, so the daemon may have it in its new place already.
    pub(crate) is_confirming: bool,
    /// The VM of its last move. That is not its `place` if someone else confirmed the move.
    pub(crate) moved_to: Option<Name>,
    /// Why it has ended, or will not start.
    pub(crate) end: Option<Box<Error>>,
    /// Whether it may have been placed. `None` until the last try.
    pub(crate) needs_release: Option<bool>,
    /// Its caller has been given its handle.
    pub(crate) is_handed_over: bool,
    /// Its handle has let go of it.
    pub(crate) abandoned: bool,
    /// `None` until its release is answered, or has taken too long.
    pub(crate) released: Option<Result<(), Box<Error>>>,
    /// Nothing more will be sent for it.
    pub(crate) forgotten: bool,
}

impl Entry {
    pub(crate) fn new(job_id: &str, request_id: &str, adopts: bool) -> Self {
        let (state, changed) = Default::default();
        Self { job_id: job_id.into(), request_id: request_id.into(), adopts, state, changed }
    }

    /// A job that was there before is running work, which a call that fails must not end.
    pub(crate) fn is_ours_to_release(&self) -> bool {
        let is_new = |job: &Record| adoptions_of(&job.decode_current()) == 0;
        // A restored backup would take this client for the holder again, and obey it.
        let is_adopted = |end: &Error| end.reason() == "JOB_ADOPTED";
        self.read(|state| {
            !state.end.as_deref().is_some_and(is_adopted)
                && (!self.adopts || state.is_handed_over || state.job.as_ref().is_some_and(is_new))
        })
    }

    /// The operation that takes the job from whoever has it under this request id, for the client `holder`.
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

    /// Returns what `look` first finds.
    pub(crate) async fn until<T>(&self, mut look: impl FnMut(&State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = self.read(&mut look) {
                return found;
            }
            changed.await;
        }
    }

    /// Notes that nobody holds it any more. Returns false if that was so already.
    pub(crate) fn abandon(&self) -> bool {
        let mut was_held = false;
        self.update(|state| was_held = !std::mem::replace(&mut state.abandoned, true));
        was_held
    }

    /// The first cause stands.
    pub(crate) fn end(&self, cause: Error) {
        self.update(|state| _ = state.end.get_or_insert(cause.into()));
    }

    /// Takes a record of the job, unless it has a later one.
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
                // A job that has ended keeps its VM, so that its caller can still learn that it had drained.
                let vm =
                    state.job.as_ref().filter(|_| job.has_ended).and_then(|old| old.vm.clone());
                state.job = Some(job.clone().or_on(vm));
            },
        );
    }

    /// Takes the job's record in the place that its caller has just moved it to.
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

    /// Whether it is known to be placed, and is still wanted.
    pub(crate) fn is_live(&self) -> bool {
        self.job.is_some() && !self.is_unwanted()
    }

    /// Its VM, if it runs and the daemon must agree on where.
    pub(crate) fn settled_vm(&self) -> Option<Name> {
        let place = self.place.as_ref().filter(|_| !self.is_confirming)?.vm_id();
        place.filter(|own| self.moved_to.as_ref().is_none_or(|vm| vm == own))
    }
}
