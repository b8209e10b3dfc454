//! One signed request to a Query API, and its reply. Nothing here retries.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use aws_smithy_http_client::Connector;
use aws_smithy_http_client::tls::{self, rustls_provider::CryptoMode};
use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::http::HttpConnector;
use aws_smithy_runtime_api::client::orchestrator::HttpRequest;
use aws_smithy_types::body::SdkBody;
use fleetfit_core::Name;
use http_body_util::{BodyExt, Limited};

use super::failure::{Failure, causes};
use super::reply;
use crate::ErrorKind;

pub(super) const TLS: tls::Provider = tls::Provider::Rustls(CryptoMode::Ring);
/// A full page of ordinary instances is a few MiB.
const MAX_BODY_BYTES: usize = 16 << 20;
const FORM: &str = "application/x-www-form-urlencoded; charset=utf-8";
const USER_AGENT: &str = concat!("fleetfit/", env!("CARGO_PKG_VERSION"));

pub(super) struct Service {
    /// As signatures name it.
    name: &'static str,
    version: &'static str,
    region: Name,
    url: String,
    connector: Connector,
}

impl Service {
    pub(super) fn new(
        name: &'static str,
        version: &'static str,
        region: Name,
        url: String,
    ) -> Self {
        let connector = Connector::builder().tls_provider(TLS).build();
        Self { name, version, region, url, connector }
    }

    /// Returns the body of a reply that reports success.
    pub(super) async fn send(
        &self,
        query: &Query,
        credentials: &Credentials,
    ) -> Result<String, Failure> {
        let (action, url) = (query.action, &self.url);
        let request = self.signed(query, credentials).map_err(|cause| {
            ErrorKind::Invalid.error(format!("{action} cannot be signed: {}", causes(&*cause)))
        })?;
        let (status, body) = self.exchange(request).await.map_err(|cause| {
            ErrorKind::Unknown.error(format!("{action} at {url} failed: {}", causes(&*cause)))
        })?;
        if status == 200 {
            return Ok(body);
        }
        let Some((code, mut message)) = reply::error(&body) else {
            // Something on the way answered, and it may have passed the request on first.
            let problem = format!("{action} at {url} gave HTTP {status} with no error code");
            return Err(ErrorKind::Unknown.error(problem).into());
        };
        // AWS quotes the values that it refuses.
        for secret in [credentials.session_token(), query.get("UserData")].into_iter().flatten() {
            if !secret.is_empty() {
                message = message.replace(secret, "<hidden>");
            }
        }
        Err(Failure::new(action, status, code, &message))
    }

    fn signed(&self, query: &Query, credentials: &Credentials) -> Result<HttpRequest, BoxError> {
        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("Action", query.action), ("Version", self.version)])
            .extend_pairs(&query.parameters)
            .finish();
        let identity = credentials.clone().into();
        let signer = SigningParams::builder()
            .identity(&identity)
            .region(&self.region)
            .name(self.name)
            .time(SystemTime::now())
            .settings(SigningSettings::default())
            .build()?;
        let (headers, bytes) = ([("content-type", FORM)], SignableBody::Bytes(body.as_bytes()));
        let signable = SignableRequest::new("POST", &self.url, headers.into_iter(), bytes)?;
        let (signature, _) = sign(signable, &signer.into())?.into_parts();
        let mut request = http::Request::post(&self.url)
            .header("content-type", FORM)
            .header("content-length", body.len())
            .header("user-agent", USER_AGENT);
        for (name, value) in signature.headers() {
            let mut value = http::HeaderValue::from_str(value)?;
            value.set_sensitive(true);
            request = request.header(name, value);
        }
        Ok(request.body(SdkBody::from(body))?.try_into()?)
    }

    async fn exchange(&self, request: HttpRequest) -> Result<(u16, String), BoxError> {
        let response = self.connector.call(request).await?;
        let status = response.status().as_u16();
        let body = Limited::new(response.into_body(), MAX_BODY_BYTES).collect().await?;
        Ok((status, String::from_utf8(body.to_bytes().into())?))
    }
}

/// An action and its parameters. It has no `Debug`, since it can hold user data.
#[derive(Clone)]
pub(super) struct Query {
    action: &'static str,
    parameters: Vec<(String, String)>,
}

impl Query {
    pub(super) fn new(action: &'static str) -> Self {
        Self { action, parameters: Vec::new() }
    }

    pub(super) fn set(&mut self, key: impl Into<String>, value: impl ToString) {
        self.parameters.push((key.into(), value.to_string()));
    }

    pub(super) fn set_some(&mut self, key: impl Into<String>, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.set(key, value);
        }
    }

    /// A list, which the Query API numbers from 1.
    pub(super) fn set_each(&mut self, key: &str, values: impl IntoIterator<Item: ToString>) {
        for (n, value) in (1..).zip(values) {
            self.set(format!("{key}.{n}"), value);
        }
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.parameters.iter().find(|(own, _)| own == key).map(|(_, value)| value.as_str())
    }
}
