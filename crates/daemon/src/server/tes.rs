//! The entry point for calls of the Task Execution Service (TES) API. A standby forwards them to the leader's gRPC
//! port, which is the only port of the leader's that it knows.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::response::{IntoResponse, Response};
use fleetfit_tes::{Call, Error, MAX_BODY_BYTES};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::http::request::Parts;
use hyper::{Request, StatusCode, header};
use tokio::time::timeout;

use super::forward::FORWARDED;
use super::{Duty, Shared};
use crate::access::{Caller, Peer};
use crate::config::Role;

/// How long a call waits for a restart or a failover to end. It is long because a workflow engine may take an error to
/// mean that its task has failed.
const LEADER_WAIT: Duration = Duration::from_secs(20);
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) async fn respond(
    shared: &Shared,
    request: Request<Incoming>,
    peer: &Arc<Peer>,
) -> Response {
    let (head, body) = request.into_parts();
    let call = Call::of(&head);
    let role = call.as_ref().map_or(Role::Read, Call::role);
    let caller = match peer.authorize(&shared.access, role, &head.headers) {
        Ok(caller) => caller,
        Err(refusal) => return crate::web::refuse(refusal),
    };
    let answer = async { answer(shared, (call?, &caller), head, body).await };
    answer.await.unwrap_or_else(|error| (error.status, Json(error.body())).into_response())
}

async fn answer(
    shared: &Shared,
    (call, caller): (Call, &Caller),
    head: Parts,
    body: Incoming,
) -> Result<Response, Error> {
    let off = || {
        Error::new(
            StatusCode::NOT_FOUND,
            "TES is off; add a table [tes] to the daemon's settings, and restart it",
        )
    };
    let tes = shared.tes.as_ref().ok_or_else(off)?;
    if let Some(answer) = tes.answer_alone(&call, caller.team(), &origin(shared, &head)) {
        return Ok(Json(answer).into_response());
    }
    let (body, is_forwarded) = (read(body).await?, head.headers.contains_key(FORWARDED));
    let usable = |duty: &mut Option<Duty>| {
        duty.clone().filter(|duty| !is_forwarded || matches!(duty, Duty::Lead(_)))
    };
    let unavailable = |message: &str| Error::new(StatusCode::SERVICE_UNAVAILABLE, message);
    match timeout(LEADER_WAIT, shared.duty.wait_for(usable)).await {
        Err(_) => Err(unavailable("the fleet has no leader just now; retry")),
        Ok(Duty::Lead(api)) => {
            let cancelled = |id: &str, team: &_| caller.note("cancelled a task", id, team);
            Ok(Json(tes.answer((call, body), caller.team(), &api.tasks, cancelled).await?)
                .into_response())
        }
        Ok(Duty::Follow(leader)) => {
            let mut passed = Request::new(tonic::body::Body::new(Full::new(body)));
            (*passed.method_mut(), *passed.uri_mut()) = (head.method, head.uri);
            for name in [header::AUTHORIZATION, header::CONTENT_TYPE] {
                passed
                    .headers_mut()
                    .extend(head.headers.get(&name).map(|value| (name, value.clone())));
            }
            Ok(leader
                .ask(passed)
                .await
                .map_err(|error| unavailable(tonic::Status::from(error).message()))?
                .map(Into::into))
        }
    }
}

async fn read(body: Incoming) -> Result<Bytes, Error> {
    let slow = |_| {
        Error::new(
            StatusCode::REQUEST_TIMEOUT,
            format!("the body did not come within {BODY_TIMEOUT:?}"),
        )
    };
    match timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await.map_err(slow)? {
        Ok(body) => Ok(body.to_bytes()),
        Err(cause) if cause.is::<LengthLimitError>() => {
            Err(Error::new(StatusCode::PAYLOAD_TOO_LARGE, "a task is at most 4 MiB of JSON"))
        }
        Err(cause) => {
            Err(Error::new(StatusCode::BAD_REQUEST, format!("the body cannot be read: {cause}")))
        }
    }
}

fn origin(shared: &Shared, head: &Parts) -> String {
    let host = head
        .uri
        .authority()
        .map(|it| it.as_str())
        .or_else(|| head.headers.get(header::HOST)?.to_str().ok());
    format!(
        "{}://{}/",
        if shared.access().tls.is_some() { "https" } else { "http" },
        host.unwrap_or("localhost")
    )
}
