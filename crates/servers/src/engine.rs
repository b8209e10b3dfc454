//! What this crate needs from the daemon's engine, which owns the fleet, the tasks' state (`Books`) and the roster.

use fleetfit_core::{Fleet, Timestamp};
use fleetfit_tasks::Books;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::Roster;
use crate::error::Result;

/// The layers below the roster, and the current time.
#[non_exhaustive]
pub struct Scope<'a> {
    pub books: &'a mut Books,
    pub fleet: &'a mut Fleet,
    pub now: Timestamp,
}

impl<'a> Scope<'a> {
    pub fn new(books: &'a mut Books, fleet: &'a mut Fleet, now: Timestamp) -> Self {
        Self { books, fleet, now }
    }
}

pub type Work = Box<dyn FnOnce(&mut Roster, &mut Scope) + Send>;

pub trait Engine: Send + Sync + 'static {
    /// Runs `work` on the engine, in the same way as [`fleetfit_tasks::Engine::run`].
    fn run(&self, work: Work, is_callers: bool) -> BoxFuture<'_, Result<()>>;
}

impl dyn Engine {
    /// Runs the daemon's own work, which is never refused because of overload.
    pub(crate) async fn decide<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Roster, &mut Scope) -> T + Send + 'static,
    ) -> Result<T> {
        self.result_of(work, false).await
    }

    /// Runs work for a caller, which is refused if the engine is overloaded.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Roster, &mut Scope) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.result_of(work, true).await?
    }

    async fn result_of<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Roster, &mut Scope) -> T + Send + 'static,
        is_callers: bool,
    ) -> Result<T> {
        let (sender, mut result) = oneshot::channel();
        let work: Work = Box::new(|roster, scope| drop(sender.send(work(roster, scope))));
        self.run(work, is_callers).await?;
        Ok(result.try_recv().expect("the work has run"))
    }
}
