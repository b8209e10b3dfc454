//! What is known of one job. Its handle, its tasks and the tracker share it.

use fleetfit_core::Name;
use fleetfit_proto::v1;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;

use crate::record::{Head, Record};
use crate::{Drain, Error};

pub(crate) struct Entry {
    pub(crate) job_id: Name,
    pub(crate) request_id: Name,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
pub(crate) struct State {
    /// `None` until it is known to be placed.
    pub(crate) job: Option<Record>,
    /// Its record as it began to run, or as its caller last moved it.
    pub(crate) place: Option<Record>,
    pub(crate) drain: Option<Box<Drain>>,
    /// Why it has ended, or will not start.
    pub(crate) end: Option<Box<Error>>,
    /// Whether it may have been placed. `None` until the last try.
    pub(crate) needs_release: Option<bool>,
    /// Its handle has let go of it.
    pub(crate) abandoned: bool,
    /// `None` until its release is answered, or has taken too long.
    pub(crate) released: Option<Result<(), Box<Error>>>,
    /// Nothing more will be sent for it.
    pub(crate) forgotten: bool,
}

impl Entry {
    pub(crate) fn new(job_id: &str, request_id: &str) -> Self {
        let (state, changed) = Default::default();
        Self { job_id: job_id.into(), request_id: request_id.into(), state, changed }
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
                state.forget_drain_unless_on(&job);
                if job.has_ended && state.end.is_none() {
                    state.end = Error::end_of(&job.decode()).map(Box::new);
                }
                if state.place.is_none() && job.state == v1::JobState::Running {
                    state.place = Some(job.clone());
                }
                state.job = Some(job.clone());
            },
        );
    }

    pub(crate) fn learn_of_drain(&self, vm_id: &str, drain: &Drain) {
        self.update_if(
            |state| state.job.as_ref().is_some_and(|job| job.vm_id == vm_id),
            |state| state.drain = Some(drain.clone().into()),
        );
    }

    /// Takes the reply to a confirmed move, which may come before the watch tells of it.
    pub(crate) fn arrive(&self, job: &v1::Job) {
        let encoded = job.encode_to_vec();
        let job = Record::new(&Head::of(&encoded), &encoded);
        self.update(|state| {
            state.forget_drain_unless_on(&job);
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

    fn forget_drain_unless_on(&mut self, job: &Record) {
        self.drain.take_if(|_| self.job.as_ref().is_some_and(|old| old.vm_id != job.vm_id));
    }
}
