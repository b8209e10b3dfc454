//! A standby forwards each call to the leader unchanged, credentials included.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Bytes, Frame, Incoming};
use hyper::header::HeaderValue;
use hyper::{HeaderMap, Request, Response};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Status};
use tower::ServiceExt;

use crate::api::ApiError;

pub(super) const FORWARDED: &str = "fleetfit-forwarded";
pub(super) const RENEW: &str = "/fleetfit.v1.PlacementService/Renew";
/// The most calls on one *line*, which is a connection to the leader. Even if this many streams stall with full
/// windows, the connection's own flow-control window is not used up.
const CALLS_PER_LINE: usize = 512;
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = i32::MAX as u32;
/// The most lines that one standby opens to the leader.
const MAX_LINES: usize = 64;

pub(crate) struct Leader {
    pub(crate) url: String,
    endpoint: Endpoint,
    /// Renewals have a connection to themselves, so that no other call can keep one waiting.
    renewals: Channel,
    /// The connections for all other calls. Each call holds a reference to the first one that has room, so the
    /// reference counts say how busy they are.
    lines: Mutex<Vec<Arc<Channel>>>,
    calls_per_line: usize,
    /// Cancelled when this leader stops leading, so that calls do not hang on a leader that is paused or cut off.
    gone: CancellationToken,
}

impl Leader {
    #[cfg_attr(not(feature = "etcd"), expect(dead_code, reason = "only replicas have a leader"))]
    pub(super) fn new(
        url: &str,
        tls: Option<ClientTlsConfig>,
        max_streams: u32,
        gone: CancellationToken,
    ) -> Result<Self, tonic::transport::Error> {
        let mut endpoint = Endpoint::from_shared(url.to_owned())?
            .connect_timeout(Duration::from_secs(2))
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        if let Some(tls) = tls {
            endpoint = endpoint.tls_config(tls)?;
        }
        let (renewals, calls_per_line) = (
            endpoint.connect_lazy(),
            super::slots::ordinary_calls(max_streams).min(CALLS_PER_LINE),
        );
        Ok(Self {
            url: url.into(),
            endpoint,
            renewals,
            lines: Mutex::default(),
            calls_per_line,
            gone,
        })
    }

    fn line(&self) -> Result<Arc<Channel>, ApiError> {
        let mut lines = self.lines.lock();
        if let Some(line) = lines.iter().find(|line| Arc::strong_count(line) <= self.calls_per_line)
        {
            return Ok(line.clone());
        } else if lines.len() == MAX_LINES {
            return Err(crate::Unavailable::Overloaded.into());
        }
        let line = Arc::new(self.endpoint.connect_lazy());
        lines.push(line.clone());
        Ok(line)
    }

    /// Forwards a request that is not gRPC, and reads its whole reply.
    pub(super) async fn ask(
        &self,
        mut request: Request<Body>,
    ) -> Result<Response<Bytes>, ApiError> {
        let line = self.line()?;
        request.headers_mut().insert(FORWARDED, HeaderValue::from_static("1"));
        let exchange = async {
            let (head, body) = Channel::clone(&line).oneshot(request).await.ok()?.into_parts();
            // A reply with a gRPC status is no answer: that is how a leader at its limit of calls refuses any request.
            let is_answer = !head.headers.contains_key(Status::GRPC_STATUS);
            Some(Response::from_parts(head, body.collect().await.ok()?.to_bytes()))
                .filter(|_| is_answer)
        };
        self.gone.run_until_cancelled(exchange).await.flatten().ok_or_else(lost)
    }

    pub(super) async fn forward(
        &self,
        mut request: Request<Incoming>,
    ) -> Result<Response<Body>, ApiError> {
        let line = (request.uri().path() != RENEW).then(|| self.line()).transpose()?;
        let channel = line.as_deref().unwrap_or(&self.renewals).clone();
        request.headers_mut().insert(FORWARDED, HeaderValue::from_static("1"));
        let response =
            match self.gone.run_until_cancelled(channel.oneshot(request.map(Body::new))).await {
                Some(Ok(response)) => response,
                Some(Err(cause)) => {
                    tracing::debug!(leader = self.url, ?cause, "cannot forward a call");
                    return Err(lost());
                }
                None => return Err(lost()),
            };
        if response.headers().contains_key(Status::GRPC_STATUS) {
            return Ok(response);
        }
        let relay = async |rest: Option<(Body, CancellationToken, _)>| {
            let (mut body, gone, line) = rest?;
            Some(match gone.run_until_cancelled(body.frame()).await {
                Some(None) => return None,
                Some(Some(Ok(frame))) => (Ok(frame), Some((body, gone, line))),
                Some(Some(Err(_))) | None => {
                    let mut trailers = HeaderMap::new();
                    let added = Status::from(lost()).add_header(&mut trailers);
                    (added.map(|()| Frame::trailers(trailers)), None)
                }
            })
        };
        let gone = self.gone.clone();
        Ok(response.map(|body| {
            Body::new(StreamBody::new(futures_util::stream::unfold(
                Some((body, gone, line)),
                relay,
            )))
        }))
    }
}

fn lost() -> ApiError {
    let message = "the leader changed or is out of reach, and the call may or may not have taken effect; retry";
    ApiError::new(Code::Unavailable, "NOT_SERVING", message)
}
