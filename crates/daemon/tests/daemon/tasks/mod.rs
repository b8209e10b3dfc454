//! Tasks on the real engine, executor and reconciler, with models of the VMs and of a bucket.

pub(crate) mod bucket;
mod chaos;
pub(crate) mod machines;
mod scenes;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fleetfit_config::{Config, Flags};
use fleetfit_core::{Fleet, Retention};
use fleetfit_store::{Journal, MemoryStore, Recovered};
use fleetfit_tasks::{
    Filter, LogCursor, Parts, Request, Sealer, Step, Summary, Task, TaskView, Tasks,
    held_after_restore,
};
use parking_lot::Mutex;
use rand::{SeedableRng, rngs::StdRng};

use crate::harness::Outside;
use crate::world::*;
use bucket::Bucket;
use machines::{Command, Machines, contents};

pub(crate) struct Site {
    pub(crate) world: World,
    pub(crate) bucket: Arc<Bucket>,
    pub(crate) machines: Arc<Mutex<Machines>>,
    pub(crate) config: Config,
    /// `None` until the daemon has started.
    tasks: Option<Tasks>,
}

/// Takes ten seconds, succeeds, and has a little of everything.
const PLAIN: Command = Command { seconds: 10, exit_code: 0, log_rate: 10, output_bytes: 100 };

fn request(name: &str, array: &str, command: Command) -> Request {
    let Command { seconds, exit_code, log_rate, output_bytes } = command;
    let mut step = Step::default();
    step.command = [seconds, exit_code, log_rate, output_bytes].map(|it| it.to_string()).into();
    let mut request = Request::new(job("any", 2), vec![step]);
    (request.name, request.array, request.fetch) =
        (name.into(), array.parse().ok(), vec!["out".into()]);
    request
}

impl Site {
    pub(crate) async fn new(seed: u64) -> Self {
        let mut world = World::new(cloud()).await;
        world.rng = StdRng::seed_from_u64(seed);
        Self::in_world(world)
    }

    pub(crate) fn in_world(mut world: World) -> Self {
        let machines = Machines::new(&world.outside, StdRng::from_rng(&mut world.rng));
        let config = Config::load_with(&Flags::default(), std::iter::empty()).unwrap();
        Self { world, bucket: Arc::default(), machines, config, tasks: None }
    }

    async fn started() -> Self {
        let mut site = Self::new(0).await;
        site.restart().await;
        site
    }

    pub(crate) async fn restart(&mut self) {
        self.world.restart().await;
        let harness = &self.world.harness;
        let objects = Arc::new(bucket::View(self.bucket.clone(), harness.clone()));
        let dial = Arc::new(machines::View(self.machines.clone(), harness.clone()));
        let parts =
            Parts::new(self.config.tasks.clone(), Some(objects), dial, Sealer::new(&self.config));
        self.tasks = Some(self.world.node.as_mut().unwrap().start_tasks("fleet".into(), parts));
    }

    pub(crate) async fn back_up(&self) -> Fleet {
        Recovered::read(self.world.outside.store.clone(), Retention::default()).await.unwrap().fleet
    }

    /// Kills the daemon, and replaces its store with one that is restored from the backup.
    pub(crate) async fn restore(&mut self, backup: &Fleet) {
        self.world.crash();
        let store = Arc::<MemoryStore>::default();
        Journal::seed(store.clone(), held_after_restore(backup)).await.unwrap();
        let outside = Outside::new(store, self.world.outside.cloud.clone()).await;
        std::mem::swap(&mut *outside.record.lock(), &mut *self.world.outside.record.lock());
        self.world.outside = outside;
    }

    pub(crate) fn tasks(&self) -> &Tasks {
        self.tasks.as_ref().unwrap()
    }

    async fn submit(
        &self,
        request: Request,
        input_bytes: u64,
    ) -> Result<Summary, fleetfit_tasks::Error> {
        let inputs = [Ok(Bytes::from(contents("inputs", 0..input_bytes)))];
        self.tasks().submit(request, Vec::new(), futures_util::stream::iter(inputs)).await
    }

    pub(crate) async fn all(&self) -> Vec<TaskView> {
        let (mut all, mut after) = (Vec::new(), Some(0));
        while let Some(place) = after {
            let page = self.tasks().list(Filter::default(), place, 1000).await.unwrap();
            all.extend(page.tasks);
            after = page.more_after;
        }
        all
    }

    pub(crate) async fn task(&self, id: &str) -> Task {
        self.tasks().summary(id, Duration::ZERO).await.unwrap().task.unwrap().task
    }

    /// Checks each byte from the cursor on, which it moves to the end.
    async fn check_log(&self, id: &str, cursor: &mut LogCursor) -> Result<(), String> {
        while let Some(pieces) = self.tasks().read_log(id, cursor).await.map_err(|it| it.message)? {
            for (stream, (piece, end)) in pieces.iter().zip(cursor.offsets).enumerate() {
                let attempt = (id.to_owned(), cursor.attempt);
                let expected = contents((&attempt, stream), end - piece.len() as u64..end);
                assert!(
                    *piece == expected,
                    "the log of {attempt:?} has a gap or a repeat before {end}"
                );
            }
        }
        Ok(())
    }
}
