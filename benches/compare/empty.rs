//! The ceiling: a tonic service that reads the same requests, sends replies of the same size, and
//! does nothing else.

use fleetfit_proto::server::placement_service_server::{PlacementService, PlacementServiceServer};
use fleetfit_proto::server::{EncodedBatchResponse, EncodedWatchResponse};
use fleetfit_proto::v1::*;
use tonic::{Request, Response, Status};

/// The argument that makes this program the server.
pub(crate) const ROLE: &str = "empty-service";

pub(crate) async fn serve(address: &str) -> anyhow::Result<()> {
    let service = PlacementServiceServer::new(Empty(Job {
        job_id: "bench-0000-00-000".into(),
        pool: "default".into(),
        resources: [("cpu".into(), "500m".into()), ("memory".into(), "4Gi".into())].into(),
        state: JobState::Running.into(),
        vm_id: "vm-10000-00000000".into(),
        vm_address: "mock-10000.invalid".into(),
        create_time: Some(std::time::SystemTime::now().into()),
        ..Default::default()
    }));
    Ok(tonic::transport::Server::builder().add_service(service).serve(address.parse()?).await?)
}

struct Empty(Job);

type Reply<T> = Result<Response<T>, Status>;

fn unused<T>() -> Reply<T> {
    Err(Status::unimplemented("the comparison does not use this call"))
}

#[tonic::async_trait]
impl PlacementService for Empty {
    async fn place(&self, _: Request<PlaceRequest>) -> Reply<PlaceResponse> {
        Ok(Response::new(PlaceResponse {
            job: Some(self.0.clone()),
            opened_vm: false,
            revision: 1 << 20,
        }))
    }

    async fn release(&self, _: Request<ReleaseRequest>) -> Reply<ReleaseResponse> {
        let job = Job { end_time: self.0.create_time, ..self.0.clone() };
        Ok(Response::new(ReleaseResponse { job: Some(job), closed_vm: false, revision: 1 << 20 }))
    }

    async fn explain_place(&self, _: Request<ExplainPlaceRequest>) -> Reply<ExplainPlaceResponse> {
        unused()
    }

    async fn batch(&self, _: Request<BatchRequest>) -> Reply<EncodedBatchResponse> {
        unused()
    }

    async fn renew(&self, _: Request<RenewRequest>) -> Reply<RenewResponse> {
        unused()
    }

    async fn get_job(&self, _: Request<GetJobRequest>) -> Reply<GetJobResponse> {
        unused()
    }

    async fn list_jobs(&self, _: Request<ListJobsRequest>) -> Reply<ListJobsResponse> {
        unused()
    }

    type WatchStream = tokio_stream::Empty<Result<EncodedWatchResponse, Status>>;

    async fn watch(&self, _: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        unused()
    }
}
