//! The same mix of places and releases as `Jobs`, but made through the client library, as a user's program would.

use fleetfit_client::{Client, Error, Job};
use fleetfit_core::Resources;
use tokio::task::JoinSet;
use tonic::Status;

use crate::mix::Mix;
use crate::{Caller, Reply};

/// One caller's jobs, held through the client library. A placement counts as done once its job is running.
pub struct HeldJobs {
    client: Client,
    mix: Mix<Job>,
}

impl HeldJobs {
    /// Like [`Jobs::share`](crate::Jobs::share), with the client library.
    pub fn share(
        client: &Client,
        pool: &str,
        capacity: &Resources,
        live: usize,
        callers: usize,
    ) -> Vec<Self> {
        let mixes = Mix::share(pool, capacity, live, callers);
        mixes.map(|mix| Self { client: client.clone(), mix }).collect()
    }

    /// Places this caller's share of the live jobs.
    pub async fn fill(&mut self) -> Result<(), Status> {
        let placing: JoinSet<_> =
            (self.mix.live.len()..self.mix.target).map(|_| self.place()).collect();
        for job in placing.join_all().await {
            self.mix.live.push(job.map_err(status)?);
        }
        Ok(())
    }

    pub async fn release_all(callers: Vec<Self>) -> Result<(), Error> {
        let releasing: JoinSet<_> =
            callers.into_iter().flat_map(|it| it.mix.live).map(Job::release).collect();
        releasing.join_all().await.into_iter().collect()
    }

    fn place(&mut self) -> impl Future<Output = Result<Job, Error>> + use<> {
        let (pool, (id, demand)) = (self.mix.pool.clone(), self.mix.next_to_place());
        let request = self.client.job(id).pool(pool);
        demand
            .iter()
            .fold(request, |request, (name, amount)| request.resource(name, amount))
            .into_future()
    }
}

impl Caller for HeldJobs {
    async fn call(&mut self) -> Result<Reply, Status> {
        if let Some(job) = self.mix.next_to_release() {
            job.release().await.map_err(status)?;
        } else {
            let job = self.place().await.map_err(status)?;
            self.mix.live.push(job);
        }
        Ok(Reply::Done(1))
    }
}

fn status(error: Error) -> Status {
    Status::new(error.code(), error.to_string())
}
