//! The engine as the layer of tasks sees it.

use fleetfit_core::Timestamp;
use fleetfit_tasks::{Error, ErrorKind, Work};
use futures_util::future::BoxFuture;

use super::{Engine, Turn, Unavailable};

impl fleetfit_tasks::Engine for Engine {
    fn run(&self, work: Work, is_callers: bool) -> BoxFuture<'_, Result<(), Error>> {
        let work = |turn: &mut Turn<'_>| work(turn.books, turn.fleet, turn.now);
        Box::pin(async move {
            let outcome = if is_callers { self.call(1, work).await } else { self.run(work).await };
            outcome.map_err(|cause| match cause {
                Unavailable::Overloaded => ErrorKind::Overloaded.error(cause),
                Unavailable::Stopped => ErrorKind::Stopped.error(cause),
            })
        })
    }

    fn now(&self) -> Timestamp {
        self.clock.now()
    }
}
