//! The layers above placement, which are tasks and game servers, and the engine as they see it.

use std::time::Duration;

use fleetfit_core::{Event, Fleet, Timestamp};
use fleetfit_servers::{Roster, Scope};
use fleetfit_tasks::Books;
use futures_util::future::BoxFuture;

use super::{Engine, Turn, Unavailable};

/// The state machines of tasks and game servers. They keep their records in the fleet's journal, and run in the same
/// turns of the engine as the fleet.
#[derive(Default)]
pub(crate) struct Layers {
    pub(crate) books: Books,
    pub(crate) roster: Roster,
}

impl Layers {
    /// Reads both layers from a fleet's records. The error says which record is damaged.
    pub(crate) fn read(fleet: &Fleet) -> Result<Self, String> {
        let mut books = Books::read(fleet)?;
        Ok(Self { roster: Roster::read(fleet, &mut books)?, books })
    }

    /// Does what [`Books::settle`] does, for both layers.
    pub(super) fn settle(
        &mut self,
        fleet: &mut Fleet,
        now: Timestamp,
        may_place: bool,
        events: &mut Vec<Event>,
    ) {
        let known = events.len();
        self.books.settle(fleet, now, may_place, events);
        if self.roster.settle(&events[known..], &mut Scope::new(&mut self.books, fleet, now)) {
            let known = events.len();
            self.books.settle(fleet, now, false, events);
            self.roster.note(&events[known..]);
        }
    }

    /// Does what has fallen due, first in the fleet and then for game servers.
    pub(super) fn tick(&mut self, fleet: &mut Fleet, now: Timestamp) {
        fleet.tick(now);
        self.roster.tick(&mut Scope::new(&mut self.books, fleet, now));
    }

    pub(super) fn next_deadline(&self, fleet: &Fleet, now: Timestamp) -> Option<Timestamp> {
        let below = self.books.has_work(now).then_some(now).or_else(|| fleet.next_deadline(now));
        below.into_iter().chain(self.roster.next_deadline()).min()
    }

    /// Restarts the lease of every job and session, with its full term.
    pub(super) fn restart_leases(&mut self, fleet: &mut Fleet, now: Timestamp) {
        fleet.restart_leases(now);
        self.roster.restart_leases(now);
    }

    /// Extends the lease of every job and session.
    pub(super) fn extend_leases(&mut self, fleet: &mut Fleet, by: Duration) {
        fleet.extend_leases(by);
        self.roster.extend_leases(by);
    }
}

impl Engine {
    async fn run_for_layer(
        &self,
        work: impl FnOnce(&mut Turn<'_>) + Send + 'static,
        is_callers: bool,
    ) -> Result<(), Unavailable> {
        if is_callers { self.call(1, work).await } else { self.run(work).await }
    }
}

impl fleetfit_tasks::Engine for Engine {
    fn run(
        &self,
        work: fleetfit_tasks::Work,
        is_callers: bool,
    ) -> BoxFuture<'_, Result<(), fleetfit_tasks::Error>> {
        use fleetfit_tasks::ErrorKind;
        let work = |turn: &mut Turn<'_>| work(turn.books, turn.fleet, turn.now);
        Box::pin(async move {
            self.run_for_layer(work, is_callers).await.map_err(|cause| match cause {
                Unavailable::Overloaded => ErrorKind::Overloaded.error(cause),
                Unavailable::Stopped => ErrorKind::Stopped.error(cause),
            })
        })
    }

    fn now(&self) -> Timestamp {
        self.clock.now()
    }
}

impl fleetfit_servers::Engine for Engine {
    fn run(
        &self,
        work: fleetfit_servers::Work,
        is_callers: bool,
    ) -> BoxFuture<'_, Result<(), fleetfit_servers::Error>> {
        use fleetfit_servers::ErrorKind;
        let work = |turn: &mut Turn<'_>| {
            work(turn.roster, &mut Scope::new(turn.books, turn.fleet, turn.now))
        };
        Box::pin(async move {
            self.run_for_layer(work, is_callers).await.map_err(|cause| match cause {
                Unavailable::Overloaded => ErrorKind::Overloaded.error(cause),
                Unavailable::Stopped => ErrorKind::Stopped.error(cause),
            })
        })
    }
}
