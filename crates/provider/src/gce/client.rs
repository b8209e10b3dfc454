//! Calls Google's APIs with a current access token, and classifies their errors.

use std::path::PathBuf;
use std::time::Duration;

use http::{Method, Request, Response, StatusCode, header};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::GceSettings;
use super::credentials::{self, Holder, Token};
use crate::cloud::{Failure, Http, parse, url, without_secrets};
use crate::exam::{Answer, Contact, Finding, OR_A_LIFETIME};
use crate::{ErrorKind, Result};

const REFRESH_AHEAD: Duration = Duration::from_secs(200);
/// The pause between refreshes that fail or bring nothing newer.
const REFRESH_PAUSE: Duration = Duration::from_secs(30);
const LOAD_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_PAGES: u32 = 1000;

/// One of Google's APIs: the first part of its host name, and the path of its version.
#[derive(Clone, Copy)]
pub(super) struct Api(&'static str, &'static str);
pub(super) const COMPUTE: Api = Api("compute", "compute/v1");
pub(super) const BILLING: Api = Api("cloudbilling", "v1");
pub(super) const RESOURCE_MANAGER: Api = Api("cloudresourcemanager", "v1");

pub(super) struct Client {
    http: Http,
    endpoint: Option<String>,
    credentials_file: Option<PathBuf>,
    /// The cached token, and when it is due for a refresh. The lock is held during a refresh, so that
    /// concurrent calls share one refresh.
    token: Mutex<Option<(Token, Instant)>>,
    /// Who the last token belonged to.
    holder: parking_lot::Mutex<Holder>,
}

/// One page of a paginated reply.
pub(super) trait Page: DeserializeOwned {
    fn next_token(&self) -> Option<&str>;
}

impl Page for Value {
    fn next_token(&self) -> Option<&str> {
        self["nextPageToken"].as_str()
    }
}

impl Client {
    pub(super) fn new(settings: &GceSettings) -> Self {
        let (endpoint, credentials_file) =
            (settings.endpoint.clone(), settings.credentials_file.clone());
        Self {
            http: Http::default(),
            endpoint,
            credentials_file,
            token: Mutex::default(),
            holder: Default::default(),
        }
    }

    pub(super) async fn contact(&self) -> Answer<Contact> {
        self.http.contact(&url(&self.host(COMPUTE), COMPUTE.1, &[])).await
    }

    pub(super) async fn holder(&self) -> Result<Holder> {
        Ok(self.token().await?.holder)
    }

    /// Returns a warning if the credentials come from a person's login. The person's organisation sets how long a login
    /// lasts, and the credentials do not show it.
    pub(super) fn expiry(&self) -> Option<Finding> {
        self.holder.lock().rests_on_a_login.then(|| {
            Finding::cannot_tell(
                "the Google credentials come from a person's login, which an organisation can have expire within a day, \
                 and after that the daemon cannot stop its VMs",
            )
            .with_remedy(format!("give the daemon a service account, {OR_A_LIFETIME}"))
        })
    }

    fn host(&self, api: Api) -> String {
        self.endpoint.clone().unwrap_or_else(|| format!("https://{}.googleapis.com", api.0))
    }

    /// Fetches a Compute Engine resource. `None` if there is no resource at that path.
    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, Failure> {
        match self.call(COMPUTE, Method::GET, path, &[], None).await {
            Ok(reply) => Ok(Some(reply)),
            Err(failure) if lacks(&failure, path) => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    pub(super) async fn pages<T: Page>(
        &self,
        api: Api,
        path: &str,
        query: &[(&str, &str)],
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let mut token = None::<String>;
        for _ in 0..MAX_PAGES {
            let query: Vec<_> =
                query.iter().copied().chain(token.as_deref().map(|it| ("pageToken", it))).collect();
            let page: T = self.call(api, Method::GET, path, &query, None).await?;
            token = page.next_token().filter(|token| !token.is_empty()).map(Into::into);
            take(page)?;
            if token.is_none() {
                return Ok(());
            }
        }
        Err(ErrorKind::Unknown.error(format!("{path} did not end within {MAX_PAGES} pages")))
    }

    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        api: Api,
        method: Method,
        path: &str,
        query: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<T, Failure> {
        let (what, url) =
            (format!("{method} {path}"), url(&self.host(api), &format!("{}/{path}", api.1), query));
        let send = async |token: &Token| {
            let head = Request::builder()
                .method(&method)
                .uri(&url)
                .header(header::CONTENT_TYPE, "application/json");
            let head = head.header(header::AUTHORIZATION, format!("Bearer {}", token.secret));
            let head = token
                .quota_project
                .iter()
                .fold(head, |head, it| head.header("x-goog-user-project", it));
            self.http.send(&what, head, body.map(Value::to_string).unwrap_or_default()).await
        };
        let mut token = self.token().await?;
        let mut reply = send(&token).await?;
        if reply.status() == StatusCode::UNAUTHORIZED {
            // The call had no effect, so retry it with a fresh token: a revoked token should not fail a launch.
            self.token.lock().await.take_if(|(cached, _)| cached.secret == token.secret);
            token = self.token().await?;
            reply = send(&token).await?;
        }
        if reply.status().is_success() {
            return Ok(parse(&what, reply.body())?);
        }
        let metadata =
            body.and_then(|body| body["metadata"]["items"].as_array()).into_iter().flatten();
        let secrets =
            metadata.filter(|it| it["key"] == "user-data").filter_map(|it| it["value"].as_str());
        Err(refusal(&what, &reply, secrets.chain([token.secret.as_str()])))
    }

    async fn token(&self) -> Result<Token> {
        let mut cache = self.token.lock().await;
        let now = Instant::now();
        cache.take_if(|(token, _)| token.expires <= now);
        if let Some((token, due)) = cache.as_mut() {
            if now < *due {
                return Ok(token.clone());
            }
            *due = now + REFRESH_PAUSE;
        }
        let loaded =
            timeout(LOAD_TIMEOUT, credentials::load(&self.http, self.credentials_file.as_deref()))
                .await;
        match loaded.unwrap_or_else(|_| {
            Err(ErrorKind::Throttled.error("Google gave no access token in time"))
        }) {
            Ok(token) => {
                *self.holder.lock() = token.holder.clone();
                let due =
                    now + (token.expires - now).saturating_sub(REFRESH_AHEAD).max(REFRESH_PAUSE);
                Ok(cache.insert((token, due)).0.clone())
            }
            Err(error) => cache.as_ref().map(|(old, _)| old.clone()).ok_or(error),
        }
    }
}

/// Whether the failure says that the resource at `path` itself does not exist. A `notFound` error about its project or
/// zone does not count, because it says nothing about the resource.
pub(super) fn lacks(failure: &Failure, path: &str) -> bool {
    let said = failure.error.message.split_once(" failed: ").map_or("", |(_, said)| said);
    failure.code == "notFound" && path.rsplit('/').next().is_some_and(|name| said.contains(name))
}

fn refusal<'a>(
    what: &str,
    reply: &Response<String>,
    secrets: impl Iterator<Item = &'a str>,
) -> Failure {
    let (status, body) =
        (reply.status().as_u16(), serde_json::from_str::<Value>(reply.body()).unwrap_or_default());
    let error = &body["error"];
    match error["errors"][0]["reason"].as_str().or(error["status"].as_str()) {
        Some(code) => {
            let said = without_secrets(error["message"].as_str().unwrap_or_default(), secrets);
            failure(what, status, code, &said)
        }
        // A proxy or gateway answered, and it may have passed the request on first.
        None => {
            ErrorKind::Unknown.error(format!("{what} gave HTTP {status} with no error code")).into()
        }
    }
}

/// Classifies one of Google's errors. Replies spell a code as `quotaExceeded` and operations as `QUOTA_EXCEEDED`, so
/// case and underscores are ignored.
pub(super) fn failure(what: &str, status: u16, code: &str, message: &str) -> Failure {
    let word = code.replace('_', "").to_lowercase();
    let has = |parts: &[&str]| parts.iter().any(|part| word.contains(part));
    let (kind, remedy) = if status == 429 && !has(&["quota", "pool"])
        || has(&["ratelimit", "rateexceeded"])
    {
        (ErrorKind::Throttled, "")
    } else if has(&["quotaexceeded"]) {
        (ErrorKind::NoCapacity, "; ask for more in the console, under IAM & Admin, Quotas")
    } else if has(&["exhausted"]) {
        (ErrorKind::NoCapacity, "")
    } else if status == 408 || !(400..500).contains(&status) || has(&["alreadyexists", "notready"])
    {
        (ErrorKind::Unknown, "")
    } else if status == 401 {
        (
            ErrorKind::Invalid,
            "; Google refuses the credentials, so run `gcloud auth application-default login`, or use a new key",
        )
    } else if status == 403 && has(&["forbidden", "permission"]) && !message.contains("enable") {
        (
            ErrorKind::Invalid,
            "; grant that permission, which is in the role that the manual's page on gce gives",
        )
    } else if message.contains("/images/") {
        (ErrorKind::Invalid, "; set image to one that `gcloud compute images list --uri` shows")
    } else {
        (ErrorKind::Invalid, "")
    };
    let message = message.trim_end().trim_end_matches('.');
    Failure {
        code: code.into(),
        error: kind.error(format!("{what} failed: {code}: {message}{remedy}")),
    }
}
