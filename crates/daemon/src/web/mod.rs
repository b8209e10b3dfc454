//! The HTTP side: health, metrics and the dashboard. Nothing here changes the fleet.

mod dashboard;
mod timeline;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::header::{self, HeaderValue};
use axum::http::uri::Authority;
use axum::http::{Request, Response, StatusCode};
use axum::response::IntoResponse;
use axum::routing::get;
use tonic::body::Body;
use tower::ServiceExt;

use crate::access::Peer;
use crate::config::Role;
use crate::server::{Call, Handler, Shared};
pub(crate) use timeline::Timeline;

/// The only routes that need no credential. Every other, known or not, needs the role `read`.
const OPEN: [&str; 2] = ["/healthz", "/readyz"];

/// The fleet can be read only between commits. A scrape goes without it rather than hang with one.
const READING_TIMEOUT: Duration = Duration::from_secs(1);

const HEADERS: [(header::HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(crate) struct Web {
    shared: Arc<Shared>,
    router: Router,
    on_loopback: bool,
}

impl Web {
    pub(crate) fn new(shared: Arc<Shared>, address: SocketAddr) -> Self {
        let router = dashboard::routes()
            .route("/healthz", get(async || "alive\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics));
        Self {
            router: router.with_state(shared.clone()),
            shared,
            on_loopback: address.ip().to_canonical().is_loopback(),
        }
    }

    /// The refusal, if the request may not go on.
    fn guard<B>(&self, request: &Request<B>, peer: &Peer) -> Option<axum::response::Response> {
        // A web page can point its own name at 127.0.0.1, and then read this server as its own.
        if self.on_loopback && !names_loopback(request) {
            return Some(
                (
                    StatusCode::FORBIDDEN,
                    "on loopback, the Host must be localhost or a loopback address\n",
                )
                    .into_response(),
            );
        }
        if OPEN.contains(&request.uri().path()) {
            return None;
        }
        let refusal = tonic::Status::from(
            peer.authorize(&self.shared.access, Role::Read, request.headers()).err()?,
        );
        let challenge = [(
            header::WWW_AUTHENTICATE,
            r#"Basic realm="fleetfit: any user name, and a token as the password""#,
        )];
        Some(
            (StatusCode::UNAUTHORIZED, challenge, format!("{}\n", refusal.message()))
                .into_response(),
        )
    }
}

impl Handler for Web {
    async fn handle(self: Arc<Self>, Call { request, peer }: Call) -> Response<Body> {
        let Ok(mut response) = match self.guard(&request, &peer) {
            Some(refusal) => Ok(refusal),
            None => self.router.clone().oneshot(request).await,
        };
        response
            .headers_mut()
            .extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response.map(Body::new)
    }

    fn if_crowded(&self, _path: &str) -> Option<fn() -> Response<Body>> {
        None
    }
}

fn names_loopback<B>(request: &Request<B>) -> bool {
    let header = || Authority::try_from(request.headers().get(header::HOST)?.as_bytes()).ok();
    request.uri().authority().cloned().or_else(header).is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    })
}

/// It needs no credential, so the log has the cause, and this only says that there is one.
async fn ready(State(shared): State<Arc<Shared>>) -> (StatusCode, &'static str) {
    match shared.duty.with(|duty| duty.clone()).filter(|_| !shared.closing.is_cancelled()) {
        _ if shared.trouble().is_some() => (
            StatusCode::SERVICE_UNAVAILABLE,
            "not serving: the store is in trouble, and the log says how\n",
        ),
        Some(duty) if duty.api().is_some() => (StatusCode::OK, "leading\n"),
        Some(_) => (StatusCode::OK, "standing by\n"),
        None => (StatusCode::SERVICE_UNAVAILABLE, "not serving\n"),
    }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let readings = match shared.duty.with(|duty| duty.as_ref()?.api().cloned()) {
        Some(api) if api.engine.commit_age() < READING_TIMEOUT => {
            tokio::time::timeout(READING_TIMEOUT, api.readings()).await.ok().and_then(Result::ok)
        }
        _ => None,
    };
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], shared.metrics.render(readings))
}
