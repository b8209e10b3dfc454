//! One connection to one daemon, for single calls. Nothing here retries.

use std::time::Duration;

use fleetfit_proto::full::fleet_service_client::FleetServiceClient;
use fleetfit_proto::full::placement_service_client::PlacementServiceClient;
use fleetfit_proto::server::{EncodedBatchRequest, EncodedWatchResponse};
use fleetfit_proto::{MAX_RESPONSE_BYTES, current, full, v1};
use fleetfit_text::root_cause;
use tokio::task::JoinSet;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status, Streaming};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_prost::ProstCodec;

use crate::api::{Api, recode};
use crate::record::BatchResponse;
use crate::{Error, Options};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A connection to one daemon, for single calls. Clones share the connection. Its message types are frozen, so for the
/// newer fields and calls, turn it into an [`Api`].
#[derive(Clone)]
#[non_exhaustive]
pub struct Connection {
    pub placement: PlacementServiceClient<Transport>,
    pub fleet: FleetServiceClient<Transport>,
    /// The underlying channel, from which to make any other generated client.
    pub transport: Transport,
}

/// A channel that sends the token with each call.
pub type Transport = InterceptedService<Channel, Token>;

#[derive(Clone)]
pub struct Token(Option<AsciiMetadataValue>);

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            request.metadata_mut().insert("authorization", token.clone());
        }
        Ok(request)
    }
}

impl Options {
    /// Connects to a daemon. With several endpoints, it takes the first that is found serving. This needs a tokio
    /// runtime.
    pub async fn connect(&self) -> Result<Connection, Error> {
        let (token, targets) = (Token(self.authorization()?), self.targets()?);
        let (until_serving, mut causes) = (targets.len() > 1, Vec::new());
        let mut attempts: JoinSet<_> =
            targets.into_iter().map(|target| connect(target, until_serving)).collect();
        while let Some(Ok(attempt)) = attempts.join_next().await {
            let Ok(channel) = attempt.map_err(|cause| causes.push(cause)) else { continue };
            let transport = InterceptedService::new(channel, token);
            return Ok(Connection {
                placement: PlacementServiceClient::new(transport.clone())
                    .max_decoding_message_size(MAX_RESPONSE_BYTES),
                fleet: FleetServiceClient::new(transport.clone())
                    .max_decoding_message_size(MAX_RESPONSE_BYTES),
                transport,
            });
        }
        let remedy = "start one with `fleetfit serve`, or check the endpoint and the TLS settings";
        Err(Error::unavailable(format!(
            "cannot reach a daemon at {}; {remedy}",
            causes.join(", nor at ")
        )))
    }
}

impl Connection {
    pub async fn status(&mut self) -> Result<v1::GetFleetResponse, Error> {
        Ok(self.fleet.get_fleet(v1::GetFleetRequest {}).await?.into_inner())
    }

    /// Lists jobs, joining all pages into one reply that has the first page's revision.
    pub async fn jobs(
        &mut self,
        request: full::ListJobsRequest,
    ) -> Result<v1::ListJobsResponse, Error> {
        Ok(recode(&Api::from(self.clone()).jobs(recode(&request)).await?))
    }

    /// Lists VMs, joining all pages into one reply that has the first page's revision. An empty `pool` means all pools.
    pub async fn vms(&mut self, pool: &str) -> Result<v1::ListVmsResponse, Error> {
        Ok(recode(&Api::from(self.clone()).vms(pool).await?))
    }

    pub(crate) async fn batch_encoded(
        self,
        request: EncodedBatchRequest,
    ) -> Result<BatchResponse, Error> {
        let path = PathAndQuery::from_static("/fleetfit.v1.PlacementService/Batch");
        let mut grpc = self.untyped().await?;
        Ok(grpc.unary(Request::new(request), path, ProstCodec::default()).await?.into_inner())
    }

    pub(crate) async fn watch_encoded(
        self,
        request: current::WatchRequest,
    ) -> Result<Streaming<EncodedWatchResponse>, Error> {
        let path = PathAndQuery::from_static("/fleetfit.v1.PlacementService/Watch");
        let mut grpc = self.untyped().await?;
        Ok(grpc
            .server_streaming(Request::new(request), path, ProstCodec::default())
            .await?
            .into_inner())
    }

    async fn untyped(self) -> Result<Grpc<Transport>, Error> {
        let mut grpc = Grpc::new(self.transport).max_decoding_message_size(MAX_RESPONSE_BYTES);
        grpc.ready().await.map_err(|cause| Status::from_error(cause.into()))?;
        Ok(grpc)
    }
}

/// Connects to one endpoint. The error names the address, and says what went wrong.
async fn connect(endpoint: Endpoint, until_serving: bool) -> Result<Channel, String> {
    let attempt = async {
        let channel = endpoint.connect().await.map_err(|cause| root_cause(&cause))?;
        if until_serving {
            let mut health = HealthClient::new(channel.clone());
            let mut states = health
                .watch(HealthCheckRequest::default())
                .await
                .map_err(|status| status.message().to_owned())?;
            loop {
                let state = states.get_mut().message().await.ok().flatten();
                if state.ok_or("it is shutting down")?.status() == ServingStatus::Serving {
                    break;
                }
            }
        }
        Ok(channel)
    };
    let outcome = tokio::time::timeout(CONNECT_TIMEOUT, attempt)
        .await
        .unwrap_or(Err("it was not serving in time".to_owned()));
    outcome
        .map_err(|cause| format!("{} ({cause})", endpoint.uri().to_string().trim_end_matches('/')))
}
