//! A steady mix of Place and Release over a constant number of live jobs.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Quantity, Resources};
use fleetfit_proto::MAX_BATCH;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, operation::Request, operation_result};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tonic::Status;
use tonic::client::GrpcService;
use tonic::codegen::{Body, Bytes, StdError};

use crate::{Caller, Reply, is_overload};

/// Shares of a VM, in 32nds, of its first resource and of its last. The mean is an eighth.
const SHAPES: [(u64, u64); 6] = [(1, 2), (2, 1), (2, 4), (4, 2), (7, 8), (8, 7)];

/// One caller's jobs. It places one, releases another at random, and so on.
pub struct Jobs<T> {
    client: PlacementServiceClient<T>,
    pool: String,
    prefix: String,
    demands: Arc<[BTreeMap<String, String>]>,
    /// The numbers of jobs that may be placed. It has `target` of them, or one more.
    live: Vec<u64>,
    target: usize,
    last: u64,
    /// Operations in a call. With 1, it calls Place and Release and not Batch.
    pub batch: usize,
    rng: SmallRng,
}

impl<T> Jobs<T>
where
    T: GrpcService<tonic::body::Body, Future: Send, Error: Into<StdError>> + Clone + Send + 'static,
    T::ResponseBody: Body<Data = Bytes, Error: Into<StdError> + Send> + Send + 'static,
{
    /// Shares `live` jobs among `callers`, with ids that no other run has. Nothing is placed yet.
    pub fn share(
        client: &PlacementServiceClient<T>,
        pool: &str,
        capacity: &Resources,
        live: usize,
        callers: usize,
    ) -> Vec<Self> {
        let (demands, run): (_, u16) = (demands(capacity), rand::random());
        let caller = |n| Self {
            client: client.clone(),
            pool: pool.into(),
            prefix: format!("bench-{run:04x}-{n:x}-"),
            demands: demands.clone(),
            live: Vec::new(),
            target: (live + n) / callers,
            last: 0,
            batch: 1,
            rng: SmallRng::seed_from_u64(n as u64),
        };
        (0..callers).map(caller).collect()
    }

    /// Places its share of the live jobs.
    pub async fn fill(&mut self) -> Result<(), Status> {
        while self.live.len() < self.target {
            self.send((self.target - self.live.len()).min(MAX_BATCH)).await?;
        }
        Ok(())
    }

    /// The id of every job that it may have left placed.
    pub fn into_live(self) -> impl Iterator<Item = String> {
        self.live.into_iter().map(move |job| format!("{}{job:x}", self.prefix))
    }

    /// The next operation. A job that is to be released moves from `live` to `ending`.
    pub fn next_request(&mut self, ending: &mut Vec<u64>) -> Request {
        if self.live.len() > self.target {
            let job = self.live.swap_remove(self.rng.random_range(0..self.live.len()));
            ending.push(job);
            return Request::Release(v1::ReleaseRequest {
                job_id: format!("{}{job:x}", self.prefix),
            });
        }
        self.last += 1;
        self.live.push(self.last);
        Request::Place(v1::PlaceRequest {
            job_id: format!("{}{:x}", self.prefix, self.last),
            pool: self.pool.clone(),
            resources: self.demands[self.rng.random_range(0..self.demands.len())].clone(),
            ..Default::default()
        })
    }

    async fn send(&mut self, count: usize) -> Result<Reply, Status> {
        let (before, mut ending) = (self.last, Vec::new());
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
        self.live.extend(ending);
        if !is_overload(&status) {
            return Err(status);
        }
        self.live.retain(|job| *job <= before);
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

pub(crate) fn demands(capacity: &Resources) -> Arc<[BTreeMap<String, String>]> {
    let demand = |(first, last): (u64, u64)| {
        let shares =
            capacity.iter().take(1).zip([first]).chain(capacity.iter().last().zip(Some(last)));
        let amount =
            |all: Quantity, share: u64| Quantity::from_millis((all.millis() / 32 * share).max(1));
        shares
            .map(|((name, all), share)| (name.to_string(), amount(all, share).to_string()))
            .collect()
    };
    SHAPES.map(demand).into()
}

fn first_error(reply: v1::BatchResponse) -> Result<(), Status> {
    reply.results.into_iter().try_for_each(|result| match result.result {
        Some(operation_result::Result::Error(error)) => {
            Err(Status::new(error.code.into(), error.message))
        }
        _ => Ok(()),
    })
}
