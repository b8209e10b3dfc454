//! A steady mix of Place and Release over a constant number of live jobs.

use fleetfit_core::Resources;
use fleetfit_proto::MAX_BATCH;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, operation::Request, operation_result};
use tonic::Status;
use tonic::client::GrpcService;
use tonic::codegen::{Body, Bytes, StdError};

use crate::mix::Mix;
use crate::{Caller, Reply, is_overload};

/// One caller's jobs. The caller alternates between placing a job and releasing a random one.
pub struct Jobs<T> {
    client: PlacementServiceClient<T>,
    /// Tracks, by number, every job that the daemon may be holding for this caller.
    mix: Mix<u64>,
    /// How many operations go in one call. With 1, the caller uses `Place` and `Release` instead of `Batch`.
    pub batch: usize,
}

impl<T> Jobs<T>
where
    T: GrpcService<tonic::body::Body, Future: Send, Error: Into<StdError>> + Clone + Send + 'static,
    T::ResponseBody: Body<Data = Bytes, Error: Into<StdError> + Send> + Send + 'static,
{
    /// Creates `callers` callers that share `live` jobs between them. The ids have a random prefix, to keep runs apart.
    /// Nothing is placed yet.
    pub fn share(
        client: &PlacementServiceClient<T>,
        pool: &str,
        capacity: &Resources,
        live: usize,
        callers: usize,
    ) -> Vec<Self> {
        let mixes = Mix::share(pool, capacity, live, callers);
        mixes.map(|mix| Self { client: client.clone(), mix, batch: 1 }).collect()
    }

    /// The same caller with another client, such as one that sends another token.
    pub fn with_client(self, client: PlacementServiceClient<T>) -> Self {
        Self { client, ..self }
    }

    /// Places this caller's share of the live jobs.
    pub async fn fill(&mut self) -> Result<(), Status> {
        while self.mix.live.len() < self.mix.target {
            self.send((self.mix.target - self.mix.live.len()).min(MAX_BATCH)).await?;
        }
        Ok(())
    }

    /// The id of every job that this caller may have left placed.
    pub fn into_live(self) -> impl Iterator<Item = String> {
        (0..self.mix.live.len()).map(move |at| self.mix.id(self.mix.live[at]))
    }

    /// Builds the next operation. A job that is to be released moves from the live jobs to `ending`.
    pub fn next_request(&mut self, ending: &mut Vec<u64>) -> Request {
        if let Some(job) = self.mix.next_to_release() {
            ending.push(job);
            return Request::Release(v1::ReleaseRequest { job_id: self.mix.id(job) });
        }
        let (job_id, resources) = self.mix.next_to_place();
        let (resources, pool) = (resources.clone(), self.mix.pool.clone());
        self.mix.live.push(self.mix.last);
        Request::Place(v1::PlaceRequest { job_id, pool, resources, ..Default::default() })
    }

    async fn send(&mut self, count: usize) -> Result<Reply, Status> {
        let (before, mut ending) = (self.mix.last, Vec::new());
        let result = match count {
            1 => match self.next_request(&mut ending) {
                Request::Place(request) => self.client.place(request).await.map(drop),
                Request::Release(request) => self.client.release(request).await.map(drop),
            },
            _ => {
                let operations = (0..count)
                    .map(|_| v1::Operation { request: Some(self.next_request(&mut ending)) });
                let request = v1::BatchRequest { operations: operations.collect() };
                self.client.batch(request).await.and_then(|reply| first_error(reply.into_inner()))
            }
        };
        let Err(status) = result else { return Ok(Reply::Done(count as u64)) };
        self.mix.live.extend(ending);
        if !is_overload(&status) {
            return Err(status);
        }
        self.mix.live.retain(|job| *job <= before);
        Ok(Reply::Refused)
    }
}

impl<T> Caller for Jobs<T>
where
    T: GrpcService<tonic::body::Body, Future: Send, Error: Into<StdError>> + Clone + Send + 'static,
    T::ResponseBody: Body<Data = Bytes, Error: Into<StdError> + Send> + Send + 'static,
{
    async fn call(&mut self) -> Result<Reply, Status> {
        self.send(self.batch).await
    }
}

fn first_error(reply: v1::BatchResponse) -> Result<(), Status> {
    reply.results.into_iter().try_for_each(|result| match result.result {
        Some(operation_result::Result::Error(error)) => {
            Err(Status::new(error.code.into(), error.message))
        }
        _ => Ok(()),
    })
}
