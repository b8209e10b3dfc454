//! A standby passes each call to the leader as it is, credentials included.

use std::time::Duration;

use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::HeaderValue;
use hyper::{HeaderMap, Request, Response};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Status};
use tower::ServiceExt;

use crate::api::ApiError;

pub(super) const FORWARDED: &str = "fleetfit-forwarded";

pub(crate) struct Leader {
    pub(crate) url: String,
    endpoint: Endpoint,
    channel: Channel,
    /// Cancelled when it no longer leads, so that calls do not hang on one that is paused or cut off.
    gone: CancellationToken,
}

impl Leader {
    #[cfg_attr(not(feature = "etcd"), expect(dead_code, reason = "only replicas have a leader"))]
    pub(super) fn new(
        url: &str,
        tls: Option<ClientTlsConfig>,
        gone: CancellationToken,
    ) -> Result<Self, tonic::transport::Error> {
        let mut endpoint =
            Endpoint::from_shared(url.to_owned())?.connect_timeout(Duration::from_secs(2));
        if let Some(tls) = tls {
            endpoint = endpoint.tls_config(tls)?;
        }
        Ok(Self { url: url.into(), channel: endpoint.connect_lazy(), endpoint, gone })
    }

    pub(super) async fn forward(
        &self,
        mut request: Request<Incoming>,
    ) -> Result<Response<Body>, ApiError> {
        // A stream has a connection of its own, since a reader that stalls uses up the connection's window.
        let streams =
            ["/Watch", "/Backup"].iter().any(|method| request.uri().path().ends_with(method));
        let channel = if streams { self.endpoint.connect_lazy() } else { self.channel.clone() };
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
        let relay = async |rest: Option<(Body, CancellationToken)>| {
            let (mut body, gone) = rest?;
            Some(match gone.run_until_cancelled(body.frame()).await {
                Some(None) => return None,
                Some(Some(Ok(frame))) => (Ok(frame), Some((body, gone))),
                Some(Some(Err(_))) | None => {
                    let mut trailers = HeaderMap::new();
                    (
                        Status::from(lost())
                            .add_header(&mut trailers)
                            .map(|()| Frame::trailers(trailers)),
                        None,
                    )
                }
            })
        };
        let gone = self.gone.clone();
        Ok(response.map(|body| {
            Body::new(StreamBody::new(futures_util::stream::unfold(Some((body, gone)), relay)))
        }))
    }
}

fn lost() -> ApiError {
    let message = "the leader changed or is out of reach, and the call may or may not have taken effect; retry";
    ApiError::new(Code::Unavailable, "NOT_SERVING", message)
}
