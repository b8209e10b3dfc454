//! What this crate needs from the daemon's engine, which owns the fleet and the tasks' state (`Books`).

use fleetfit_core::{Fleet, Timestamp};
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::Books;
use crate::error::Result;

pub type Work = Box<dyn FnOnce(&mut Books, &mut Fleet, Timestamp) + Send>;

pub trait Engine: Send + Sync + 'static {
    /// Runs the work in its own turn of the engine. The future succeeds once all that the work saw or decided is on
    /// disk, and only if this daemon still leads. Work for a caller (`is_callers`) may be refused under load.
    fn run(&self, work: Work, is_callers: bool) -> BoxFuture<'_, Result<()>>;

    fn now(&self) -> Timestamp;
}

impl dyn Engine {
    /// Runs the daemon's own work. `None` if the engine has stopped.
    pub(crate) async fn decide<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Books, &mut Fleet, Timestamp) -> T + Send + 'static,
    ) -> Option<T> {
        self.result_of(work, false).await.ok()
    }

    /// Runs work for a caller, which is refused if the engine is overloaded.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Books, &mut Fleet, Timestamp) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.result_of(work, true).await?
    }

    async fn result_of<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Books, &mut Fleet, Timestamp) -> T + Send + 'static,
        is_callers: bool,
    ) -> Result<T> {
        let (sender, mut result) = oneshot::channel();
        let work = |books: &mut _, fleet: &mut _, now| drop(sender.send(work(books, fleet, now)));
        self.run(Box::new(work), is_callers).await?;
        Ok(result.try_recv().expect("the work has run"))
    }
}
