//! The entry point of every RPC. It checks the caller's role, records metrics, and passes the call to this process's
//! services or to the leader.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fleetfit_proto::current::server::fleet_service_server::FleetServiceServer;
use fleetfit_proto::current::server::placement_service_server::PlacementServiceServer;
use fleetfit_proto::current::server::server_service_server::ServerServiceServer;
use fleetfit_proto::current::server::task_service_server::TaskServiceServer;
use fleetfit_proto::{DESCRIPTORS, MAX_REQUEST_BYTES};
use hyper::header::CONTENT_TYPE;
use hyper::{Method, Response, StatusCode, Version};
use tonic::body::Body;
use tonic::service::Routes;
use tonic::{Code, Status};
use tonic_health::pb::health_server::{Health, HealthServer};
use tower::ServiceExt;

use super::connections::{Call, Handler};
use super::forward::{FORWARDED, RENEW};
use super::{Duty, Shared};
use crate::access::{Caller, rule_for};
use crate::api::{ApiError, Target};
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
        // A call is forwarded once at most, so replicas that disagree about the leader cannot pass it round in a loop.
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
                let why = self.shared.trouble().map(|why| format!(" ({why})")).unwrap_or_default();
                let message = format!("the fleet has no leader just now{why}; retry");
                return Err(ApiError::new(Code::Unavailable, "NOT_SERVING", message));
            }
            Some(Duty::Follow(leader)) => return Box::pin(leader.forward(request)).await,
            Some(Duty::Lead(api)) if path.starts_with("/fleetfit.v1.PlacementService/") => {
                PlacementServiceServer::from_arc(api)
                    .max_decoding_message_size(MAX_REQUEST_BYTES)
                    .oneshot(request)
                    .await
            }
            Some(Duty::Lead(api)) if path.starts_with("/fleetfit.v1.TaskService/") => {
                let service =
                    TaskServiceServer::from_arc(api).max_decoding_message_size(MAX_REQUEST_BYTES);
                Box::pin(service.oneshot(request)).await
            }
            Some(Duty::Lead(api)) if path.starts_with("/fleetfit.v1.ServerService/") => {
                let service =
                    ServerServiceServer::from_arc(api).max_decoding_message_size(MAX_REQUEST_BYTES);
                Box::pin(service.oneshot(request)).await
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
    const KEEPS_SPARES: bool = true;

    async fn handle(self: Arc<Self>, Call { mut request, peer }: Call) -> Response<Body> {
        if fleetfit_tes::is_tes_path(request.uri().path())
            && request.headers().contains_key(FORWARDED)
        {
            return Box::pin(super::tes::respond(&self.shared, request, &peer))
                .await
                .map(Body::new);
        } else if !is_grpc(&request) {
            let mut refusal =
                Response::new(Body::new("this port speaks only gRPC, over HTTP/2\n".to_owned()));
            *refusal.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
            return refusal;
        }
        let Some((path, needed)) = rule_for(request.uri().path()) else {
            return Status::unimplemented("this daemon has no such method").into_http();
        };
        let began = Instant::now();
        let allowed = needed.map_or(Ok(Caller::default()), |role| {
            peer.authorize(&self.shared.access, role, request.headers())
        });
        let (response, caller) = match allowed {
            Ok(caller) => {
                // An extension costs an allocation, so an anonymous caller gets none.
                (!caller.is_anonymous()).then(|| request.extensions_mut().insert(caller.clone()));
                (self.dispatch(request, path).await, Some(caller))
            }
            Err(refusal) => (Err(refusal), None),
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
        // Every replica on the path logs the call, since only the leader knows the target, and only the first replica
        // sees the caller's certificate.
        if let Some(caller) = caller.filter(|_| needed == Some(Role::Admin)).map(|it| it.name()) {
            let target =
                response.extensions().get().map(|Target(target)| tracing::field::debug(target));
            tracing::info!(method, ?caller, target, ?code, "an operator's call");
        }
        response
    }

    fn if_crowded(&self, path: &str) -> Option<fn() -> Response<Body>> {
        // Renewals are always served. So are health checks, since a client of several replicas makes one before it
        // renews.
        (path != RENEW && !path.starts_with("/grpc.health.")).then_some(|| {
            let message = "the daemon has its limit of connections, or this one its limit of calls, and \
                           nothing was done; retry later, or raise limits.max_connections or limits.max_streams";
            Status::from(ApiError::new(Code::Unavailable, "OVERLOADED", message)).into_http()
        })
    }
}

/// Whether a request is really gRPC. This keeps web pages out: they can send a POST anywhere, but not with gRPC's
/// content type unless the server agrees.
fn is_grpc<B>(request: &hyper::Request<B>) -> bool {
    let kind = request.headers().get(CONTENT_TYPE).map_or(&[][..], |kind| kind.as_bytes());
    let rest = kind.strip_prefix(b"application/grpc");
    (request.version(), request.method()) == (Version::HTTP_2, &Method::POST)
        && rest.is_some_and(|rest| matches!(rest.first(), None | Some(b'+' | b';')))
}
