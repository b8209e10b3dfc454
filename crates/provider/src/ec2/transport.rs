//! Sends one signed request to an AWS API, and reads its reply. Nothing here retries.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use aws_smithy_runtime_api::box_error::BoxError;
use fleetfit_core::Name;
use fleetfit_text::causes;
use http::request::Builder;

use super::failure::Failure;
use super::reply;
use crate::ErrorKind;
use crate::cloud::Http;
use crate::exam::{Answer, Contact};

const FORM: &str = "application/x-www-form-urlencoded; charset=utf-8";

pub(super) struct Service {
    /// The service's name as it appears in signatures, such as `ec2`.
    name: &'static str,
    version: &'static str,
    region: Name,
    url: String,
    http: Http,
}

impl Service {
    pub(super) fn new(
        name: &'static str,
        version: &'static str,
        region: Name,
        url: String,
    ) -> Self {
        Self { name, version, region, url, http: Http::default() }
    }

    /// Sends a Query API request, and returns the reply's body if it reports success.
    pub(super) async fn send(
        &self,
        query: &Query,
        credentials: &Credentials,
    ) -> Result<String, Failure> {
        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("Action", query.action), ("Version", self.version)])
            .extend_pairs(&query.parameters)
            .finish();
        self.post(query.action, &[("content-type", FORM)], body, query.get("UserData"), credentials)
            .await
    }

    /// Like `send`, for an API that speaks JSON. For these, `version` is the prefix of the `x-amz-target` header.
    pub(super) async fn send_json(
        &self,
        action: &str,
        body: String,
        credentials: &Credentials,
    ) -> Result<String, Failure> {
        let target = format!("{}.{action}", self.version);
        let kind = format!(
            "application/x-amz-json-{}",
            if self.name == "freetier" { "1.0" } else { "1.1" }
        );
        let headers = [("content-type", kind.as_str()), ("x-amz-target", &target)];
        self.post(action, &headers, body, None, credentials).await
    }

    pub(super) async fn contact(&self) -> Answer<Contact> {
        self.http.contact(&self.url).await
    }

    async fn post(
        &self,
        action: &str,
        headers: &[(&str, &str)],
        body: String,
        user_data: Option<&str>,
        credentials: &Credentials,
    ) -> Result<String, Failure> {
        let head = self.signed(headers, &body, credentials).map_err(|cause| {
            ErrorKind::Invalid.error(format!("{action} cannot be signed: {}", causes(&*cause)))
        })?;
        let reply = self.http.send(action, head, body).await?;
        let (url, status, body) = (&self.url, reply.status().as_u16(), reply.into_body());
        if status == 200 {
            return Ok(body);
        }
        let Some((code, mut message)) = reply::error(&body) else {
            // A proxy or gateway answered, and it may have passed the request on first.
            let problem = format!("{action} at {url} gave HTTP {status} with no error code");
            return Err(ErrorKind::Unknown.error(problem).into());
        };
        // AWS quotes the values that it refuses.
        for secret in [credentials.session_token(), user_data].into_iter().flatten() {
            if !secret.is_empty() {
                message = message.replace(secret, "<hidden>");
            }
        }
        Err(Failure::of_aws(action, status, code, &message))
    }

    fn signed(
        &self,
        headers: &[(&str, &str)],
        body: &str,
        credentials: &Credentials,
    ) -> Result<Builder, BoxError> {
        let identity = credentials.clone().into();
        let signer = SigningParams::builder()
            .identity(&identity)
            .region(&self.region)
            .name(self.name)
            .time(SystemTime::now())
            .settings(SigningSettings::default())
            .build()?;
        let bytes = SignableBody::Bytes(body.as_bytes());
        let signable = SignableRequest::new("POST", &self.url, headers.iter().copied(), bytes)?;
        let (signature, _) = sign(signable, &signer.into())?.into_parts();
        let mut request = http::Request::post(&self.url);
        for (name, value) in signature.headers().chain(headers.iter().copied()) {
            let mut value = http::HeaderValue::from_str(value)?;
            value.set_sensitive(true);
            request = request.header(name, value);
        }
        Ok(request)
    }
}

/// An action and its parameters. It has no `Debug`, since it can hold user data.
#[derive(Clone)]
pub(super) struct Query {
    pub(super) action: &'static str,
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

    /// Sets a list parameter as `key.1`, `key.2` and so on.
    pub(super) fn set_each(&mut self, key: &str, values: impl IntoIterator<Item: ToString>) {
        for (n, value) in (1..).zip(values) {
            self.set(format!("{key}.{n}"), value);
        }
    }

    pub(super) fn set_filters<'a>(
        &mut self,
        filters: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) {
        for (n, (name, value)) in (1..).zip(filters) {
            self.set(format!("Filter.{n}.Name"), name);
            self.set(format!("Filter.{n}.Value.1"), value);
        }
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.parameters.iter().find(|(own, _)| own == key).map(|(_, value)| value.as_str())
    }
}
