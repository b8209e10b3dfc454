//! The way in for every RPC: its rule, its metrics, and then this process or the leader.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fleetfit_proto::full::server::placement_service_server::PlacementServiceServer;
use fleetfit_proto::server::fleet_service_server::FleetServiceServer;
use fleetfit_proto::{DESCRIPTORS, MAX_REQUEST_BYTES};
use hyper::Response;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::{Code, Status};
use tonic_health::pb::health_server::{Health, HealthServer};
use tower::ServiceExt;

use super::connections::{Call, Handler};
use super::forward::FORWARDED;
use super::{Duty, Shared};
use crate::access::rule_for;
use crate::api::ApiError;
use crate::config::Role;

/// How long a call waits for there to be a leader, so that a failover is only a pause to its caller.
const LEADER_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Grpc {
    shared: Arc<Shared>,
    /// Health and reflection, which every replica answers for itself.
    local: Routes,
}

impl Grpc {
    pub(super) fn new(shared: Arc<Shared>, health: HealthServer<impl Health>) -> Self {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let local = Routes::new(health.max_decoding_message_size(4096))
            .add_service(reflection().build_v1().expect("valid descriptors"))
            .add_service(reflection().build_v1alpha().expect("valid descriptors"));
        Self { shared, local: local.prepare() }
    }

    async fn dispatch(
        &self,
        request: hyper::Request<hyper::body::Incoming>,
        path: &str,
    ) -> Result<Response<Body>, ApiError> {
        if !path.starts_with("/fleetfit.") {
            let Ok(response) = Box::pin(self.local.clone().oneshot(request)).await;
            return Ok(response);
        }
        // A call is forwarded once at most, so replicas that disagree cannot pass it round.
        let forwarded = request.headers().contains_key(FORWARDED);
        let usable = |duty: &mut Option<Duty>| {
            duty.clone().filter(|duty| !forwarded || matches!(duty, Duty::Lead(_)))
        };
        let duty = match self.shared.duty.with(usable) {
            Some(duty) => Some(duty),
            None => Box::pin(tokio::time::timeout(LEADER_WAIT, self.shared.duty.wait_for(usable)))
                .await
                .ok(),
        };
        let Ok(response) = match duty {
            None => {
                return Err(ApiError::new(
                    Code::Unavailable,
                    "NOT_SERVING",
                    "the fleet has no leader just now; retry",
                ));
            }
            Some(Duty::Follow(leader)) => return Box::pin(leader.forward(request)).await,
            Some(Duty::Lead(api)) if path.starts_with("/fleetfit.v1.PlacementService/") => {
                PlacementServiceServer::from_arc(api)
                    .max_decoding_message_size(MAX_REQUEST_BYTES)
                    .oneshot(request)
                    .await
            }
            Some(Duty::Lead(api)) => {
                FleetServiceServer::from_arc(api)
                    .max_decoding_message_size(MAX_REQUEST_BYTES)
                    .oneshot(request)
                    .await
            }
        };
        Ok(response)
    }
}

impl Handler for Grpc {
    async fn handle(self: Arc<Self>, Call { request, certified }: Call) -> Response<Body> {
        let Some((path, needed)) = rule_for(request.uri().path()) else {
            return Status::unimplemented("this daemon has no such method").into_http();
        };
        let began = Instant::now();
        let allowed = needed.map_or(Ok(()), |role| {
            self.shared.access().authorize(role, certified, request.headers())
        });
        let response = match allowed {
            Ok(()) => self.dispatch(request, path).await,
            Err(refusal) => Err(refusal),
        };
        let response = response.unwrap_or_else(|error| Status::from(error).into_http());
        // A call that fails before its first message has its code in the headers.
        let code = response
            .headers()
            .get(Status::GRPC_STATUS)
            .map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
        let method = path.strip_prefix("/fleetfit.").and_then(|path| path.split_once('/'));
        let method = method.map_or("other", |(_, method)| method);
        self.shared.metrics.rpc(method, began.elapsed(), code);
        if needed == Some(Role::Admin) && code == Code::Ok {
            tracing::info!(method, "an operator's call succeeded");
        }
        response
    }
}
