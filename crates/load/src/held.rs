//! The same mix of places and releases, as a program makes it through the client library.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_client::{Client, Error, Job};
use fleetfit_core::Resources;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tokio::task::JoinSet;
use tonic::Status;

use crate::{Caller, Reply};

/// One caller's jobs. A place counts once its job runs.
pub struct HeldJobs {
    client: Client,
    pool: String,
    prefix: String,
    demands: Arc<[BTreeMap<String, String>]>,
    /// It has `target` of them, or one more.
    live: Vec<Job>,
    target: usize,
    last: u64,
    rng: SmallRng,
}

impl HeldJobs {
    /// As [`Jobs::share`](crate::Jobs::share).
    pub fn share(
        client: &Client,
        pool: &str,
        capacity: &Resources,
        live: usize,
        callers: usize,
    ) -> Vec<Self> {
        let (demands, run): (_, u16) = (crate::jobs::demands(capacity), rand::random());
        let caller = |n| Self {
            client: client.clone(),
            pool: pool.into(),
            prefix: format!("bench-{run:04x}-{n:x}-"),
            demands: demands.clone(),
            live: Vec::new(),
            target: (live + n) / callers,
            last: 0,
            rng: SmallRng::seed_from_u64(n as u64),
        };
        (0..callers).map(caller).collect()
    }

    /// Places its share of the live jobs.
    pub async fn fill(&mut self) -> Result<(), Status> {
        let placing: JoinSet<_> = (self.live.len()..self.target).map(|_| self.place()).collect();
        for job in placing.join_all().await {
            self.live.push(job.map_err(status)?);
        }
        Ok(())
    }

    pub async fn release_all(callers: Vec<Self>) -> Result<(), Error> {
        let releasing: JoinSet<_> =
            callers.into_iter().flat_map(|it| it.live).map(Job::release).collect();
        releasing.join_all().await.into_iter().collect()
    }

    fn place(&mut self) -> impl Future<Output = Result<Job, Error>> + use<> {
        self.last += 1;
        let request = self.client.job(format!("{}{:x}", self.prefix, self.last)).pool(&self.pool);
        let demand = &self.demands[self.rng.random_range(0..self.demands.len())];
        demand
            .iter()
            .fold(request, |request, (name, amount)| request.resource(name, amount))
            .into_future()
    }
}

impl Caller for HeldJobs {
    async fn call(&mut self) -> Result<Reply, Status> {
        if self.live.len() > self.target {
            let job = self.live.swap_remove(self.rng.random_range(0..self.live.len()));
            job.release().await.map_err(status)?;
        } else {
            let job = self.place().await.map_err(status)?;
            self.live.push(job);
        }
        Ok(Reply::Done(1))
    }
}

fn status(error: Error) -> Status {
    Status::new(error.code(), error.to_string())
}
