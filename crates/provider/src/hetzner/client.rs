//! Calls Hetzner's API, classifies its errors, and tracks the hourly allowance of requests.

use std::time::Duration;

use http::{Method, Request, Response, header};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::HetznerSettings;
use crate::cloud::{Failure, Http, parse, url, without_secrets};
use crate::exam::{Answer, Contact};
use crate::{ErrorKind, Result, fingerprint};

const ENDPOINT: &str = "https://api.hetzner.cloud/v1";
const VARIABLE: &str = "HCLOUD_TOKEN";
/// The pause after a listing, for each request that it took. The allowance refills at one request a second, so polling
/// uses at most half of it.
const PAUSE_PER_REQUEST: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// When less than this share of the hourly allowance is left, listings slow down. Below `RESERVE`, the remaining
/// requests are kept for listings and deletions.
const LOW: f64 = 0.25;
const RESERVE: f64 = 0.1;
pub(super) const ON_RESERVE: &str =
    "the project's hourly requests are nearly used up, and the rest are kept for deleting servers";
const MAX_PAGES: u64 = 1000;

pub(super) struct Client {
    http: Http,
    endpoint: String,
    token: String,
    /// The share of the hourly allowance that was left at the last reply. Other programs draw on the same allowance.
    left: Mutex<f64>,
}

impl Client {
    pub(super) fn new(settings: &HetznerSettings) -> Result<Self> {
        let (file, variable) = (settings.token_file.as_deref(), settings.token_env.as_deref());
        let token =
            fleetfit_text::read_secret(file, variable.or(Some(VARIABLE))).and_then(|token| {
                let is_plain =
                    !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
                is_plain.then_some(token).ok_or("must be one word of ASCII".into())
            });
        let token = token.map_err(|cause| {
            let problem = match (file, variable) {
                (None, None) if std::env::var_os(VARIABLE).is_none() => format!("there is no token, as {VARIABLE} is not set"),
                (None, Some(_)) => format!("token_env {cause}"),
                _ => format!("the token {cause}"),
            };
            ErrorKind::Invalid.error(format!(
                "{problem}; make a Read & Write token in the Hetzner Console, under Security, and put it in {VARIABLE} or a token_file"
            ))
        })?;
        let endpoint = settings.endpoint.clone().unwrap_or(ENDPOINT.into());
        Ok(Self { http: Http::default(), endpoint, token, left: Mutex::new(1.0) })
    }

    pub(super) async fn contact(&self) -> Answer<Contact> {
        self.http.contact(&url(&self.endpoint, "servers", &[])).await
    }

    pub(super) fn token_digest(&self) -> u64 {
        fingerprint([("token", &self.token)])
    }

    pub(super) fn pause_after(&self, requests: u32) -> Duration {
        let count = if *self.left.lock() < LOW { 4 * requests } else { requests.saturating_sub(1) };
        (PAUSE_PER_REQUEST * count).min(LONGEST_PAUSE)
    }

    pub(super) fn is_on_reserve(&self) -> bool {
        *self.left.lock() < RESERVE
    }

    pub(super) async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &[(&str, &str)],
    ) -> Result<T, Failure> {
        Ok(parse(path, &self.call(Method::GET, path, query, None).await?)?)
    }

    /// Returns the entries of every page, and how many requests that took. `path` is also the list's key in the reply.
    ///
    /// Pages are addressed by offset, so a deletion during the listing can move an entry to the previous page. The
    /// pages are therefore read from last to first: such an entry then appears twice, instead of being missed.
    pub(super) async fn list<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &[(&str, &str)],
    ) -> Result<(Vec<T>, u32), Failure> {
        let (mut entries, mut page, mut has_turned) = (Vec::new(), 1, false);
        for requests in 1..=2 * MAX_PAGES as u32 {
            let number = page.to_string();
            let mut reply: Value =
                self.get(path, &[query, &[("page", &number), ("per_page", "50")]].concat()).await?;
            let [last, next] =
                ["last_page", "next_page"].map(|key| reply["meta"]["pagination"][key].as_u64());
            if let Some(later) = last.max(next).filter(|later| !has_turned && *later > page) {
                page = later;
                continue;
            }
            let list = reply.get_mut(path).map(Value::take).unwrap_or_default();
            entries.extend(parse::<Vec<T>>(path, &list.to_string())?);
            (page, has_turned) = (page - 1, true);
            if page == 0 {
                return Ok((entries, requests));
            }
        }
        Err(ErrorKind::Unknown
            .error(format!("the list of {path} did not end within {MAX_PAGES} pages"))
            .into())
    }

    pub(super) async fn call(
        &self,
        method: Method,
        path: &str,
        query: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<String, Failure> {
        let what = format!("{method} /{path}");
        let head = Request::builder()
            .method(method)
            .uri(url(&self.endpoint, path, query))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .header(header::CONTENT_TYPE, "application/json");
        let reply =
            self.http.send(&what, head, body.map(Value::to_string).unwrap_or_default()).await?;
        let number = |name| reply.headers().get(name)?.to_str().ok()?.parse::<f64>().ok();
        if let Some((left, limit)) = number("ratelimit-remaining").zip(number("ratelimit-limit")) {
            *self.left.lock() = left / limit;
        }
        if reply.status().is_success() {
            return Ok(reply.into_body());
        }
        let secrets = [Some(self.token.as_str()), body.and_then(|body| body["user_data"].as_str())];
        Err(failure(&what, &reply, secrets.into_iter().flatten()))
    }
}

fn failure<'a>(
    what: &str,
    reply: &Response<String>,
    secrets: impl Iterator<Item = &'a str>,
) -> Failure {
    let (status, body) =
        (reply.status().as_u16(), serde_json::from_str::<Value>(reply.body()).unwrap_or_default());
    let Some(code) = body["error"]["code"].as_str() else {
        // A proxy or gateway answered, and it may have passed the request on first.
        let kind = if status == 429 { ErrorKind::Throttled } else { ErrorKind::Unknown };
        let hint = if status == 404 { "; does endpoint end in /v1?" } else { "" };
        return kind.error(format!("{what} gave HTTP {status} with no error code{hint}")).into();
    };
    let (kind, remedy) = match code {
        "rate_limit_exceeded" => {
            (ErrorKind::Throttled, "; the project's hourly requests are used up")
        }
        "resource_unavailable"
        | "placement_error"
        | "no_space_left_in_location"
        | "maintenance" => (ErrorKind::NoCapacity, ""),
        // Hetzner also says this when the type is merely sold out in that location.
        "invalid_input" if reply.body().contains("unsupported location for server type") => {
            (ErrorKind::NoCapacity, "")
        }
        "resource_limit_exceeded" => {
            (ErrorKind::NoCapacity, "; ask for a higher limit in the Hetzner Console, under Limits")
        }
        "unauthorized" => (
            ErrorKind::Invalid,
            "; the token is wrong or was revoked, so make a new one in the Hetzner Console, and reload",
        ),
        "token_readonly" | "forbidden" => {
            (ErrorKind::Invalid, "; use a token with Read & Write permission, and reload")
        }
        "protected" => {
            (ErrorKind::Invalid, "; turn off the server's protection in the Hetzner Console")
        }
        // `locked` and `conflict` concern one server. As `Throttled`, they would slow the calls for all others.
        "locked" | "conflict" | "timeout" | "uniqueness_error" => (ErrorKind::Unknown, ""),
        _ if (400..500).contains(&status) && status != 408 => (ErrorKind::Invalid, ""),
        _ => (ErrorKind::Unknown, ""),
    };
    let message = without_secrets(body["error"]["message"].as_str().unwrap_or_default(), secrets);
    let is_about_the_image = kind == ErrorKind::Invalid && message.contains("image");
    let remedy = if is_about_the_image {
        "; set image to one that `hcloud image list` shows"
    } else {
        remedy
    };
    Failure {
        code: code.into(),
        error: kind.error(format!("{what} failed: {code}: {message}{remedy}")),
    }
}
