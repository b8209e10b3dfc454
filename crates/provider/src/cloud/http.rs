//! The HTTP transport that all cloud providers share. Nothing here retries, or follows a redirect.

use aws_smithy_http_client::Connector;
use aws_smithy_http_client::proxy::ProxyConfig;
use aws_smithy_http_client::tls::{self, rustls_provider::CryptoMode};
use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, HttpConnectorSettings,
};
use aws_smithy_runtime_api::client::orchestrator::HttpRequest;
use aws_smithy_types::body::SdkBody;
use fleetfit_text::causes;
use http::{HeaderValue, Request, Response, header, request};
use http_body_util::{BodyExt, Limited};
use jiff::fmt::rfc2822::DateTimeParser;
use serde::de::DeserializeOwned;

use crate::exam::{Answer, Contact, Finding};
use crate::{ErrorKind, Result};

/// The limit on a reply's size. A full page of ordinary instances is a few MiB.
const MAX_BODY_BYTES: usize = 16 << 20;
const USER_AGENT: &str = concat!("fleetfit/", env!("CARGO_PKG_VERSION"));

#[derive(Debug)]
pub(crate) struct Http {
    /// The connector for HTTPS, which obeys `HTTPS_PROXY` and `NO_PROXY`.
    secure: Connector,
    /// The connector for plain HTTP, which never uses a proxy. It is for metadata services and mocks, which a proxy
    /// could not reach and whose replies a proxy must not read.
    plain: Connector,
}

impl Default for Http {
    fn default() -> Self {
        Self::new(&HttpConnectorSettings::default())
    }
}

impl Http {
    pub(crate) fn new(settings: &HttpConnectorSettings) -> Self {
        let builder = || Connector::builder().connector_settings(settings.clone());
        let secure = builder().proxy_config(ProxyConfig::from_env());
        Self {
            secure: secure.tls_provider(tls::Provider::Rustls(CryptoMode::Ring)).build(),
            plain: builder().proxy_config(ProxyConfig::disabled()).build_http(),
        }
    }

    /// Sends a request. Any reply counts as success, whatever its HTTP status. `what` names the call in an error.
    pub(crate) async fn send(
        &self,
        what: &str,
        head: request::Builder,
        body: String,
    ) -> Result<Response<String>> {
        let mut head = head.header(header::USER_AGENT, USER_AGENT);
        if head.method_ref() == Some(&http::Method::POST) {
            head = head.header(header::CONTENT_LENGTH, body.len());
        }
        let mut request = (head.body(SdkBody::from(body)))
            .map_err(|cause| ErrorKind::Invalid.error(format!("{what} cannot be sent: {cause}")))?;
        if let Some(secret) = request.headers_mut().get_mut(header::AUTHORIZATION) {
            HeaderValue::set_sensitive(secret, true);
        }
        let host = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        let outcome = self.exchange(request).await;
        outcome.map_err(|cause| {
            ErrorKind::Unknown.error(format!("{what} at {host} failed: {}", causes(&*cause)))
        })
    }

    /// Sends a request that has no credentials. Any reply shows that the server can be reached.
    pub(crate) async fn contact(&self, url: &str) -> Answer<Contact> {
        let remedy = "check this machine's network and HTTPS_PROXY, and the provider's settings";
        let reply = self.send("the connection", Request::get(url), String::new()).await;
        let reply = reply.map_err(|error| Finding::failed(error, remedy))?;
        let date = reply.headers().get(header::DATE).and_then(|it| it.to_str().ok());
        let time = date.and_then(|it| DateTimeParser::new().parse_timestamp(it).ok());
        Ok(Contact { host: url.split('/').nth(2).unwrap_or(url).into(), time })
    }

    async fn exchange(&self, request: Request<SdkBody>) -> Result<Response<String>, BoxError> {
        let (head, body) = self.call(request.try_into()?).await?.try_into_http1x()?.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES).collect().await?.to_bytes();
        Ok(Response::from_parts(head, fleetfit_text::decode(&body)?.into_owned()))
    }
}

impl HttpConnector for Http {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        if request.uri().starts_with("http:") { &self.plain } else { &self.secure }.call(request)
    }
}

pub(crate) fn url(base: &str, path: &str, query: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
    let mark = if query.is_empty() { "" } else { "?" };
    format!("{}/{path}{mark}{query}", base.trim_end_matches('/'))
}

/// Parses a JSON reply. A reply that lacks a required field is an error, never an empty answer.
pub(crate) fn parse<T: DeserializeOwned>(what: &str, json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|cause| {
        ErrorKind::Unknown.error(format!("the reply to {what} cannot be read: {cause}"))
    })
}
