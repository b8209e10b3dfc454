//! Where credentials come from, and for how long one set of them is used.

use std::time::{Duration, SystemTime};

use aws_config::default_provider::credentials::DefaultCredentialsChain;
use aws_config::provider_config::ProviderConfig;
use aws_config::{BehaviorVersion, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_smithy_runtime_api::client::http::{SharedHttpClient, SharedHttpConnector, http_client_fn};
use fleetfit_text::causes;
use tokio::time::{Instant, timeout};

use crate::cloud::Http;
use crate::exam::{Finding, OR_A_LIFETIME};
use crate::{ErrorKind, Result};

/// How long loading may take. This is well within a call's time-out, so that a hung source leaves time to
/// use the old credentials.
const LOAD_TIMEOUT: Duration = Duration::from_secs(15);
/// Credentials are refreshed this long before they expire. An instance role's next credentials are ready by then.
const REFRESH_AHEAD: Duration = Duration::from_secs(300);
/// Credentials are reloaded at least this often. Keys in a file carry no expiry, but are still rotated.
const MAX_AGE: Duration = Duration::from_secs(900);
/// The pause between refreshes that fail or bring nothing newer.
const REFRESH_PAUSE: Duration = Duration::from_secs(30);
/// Credentials with less time left than this are not used, because they could expire before the request arrives.
const EXPIRY_MARGIN: Duration = Duration::from_secs(10);

pub(crate) enum Source {
    Standard(Region, SharedHttpClient),
    Given(Box<dyn ProvideCredentials>),
}

impl Source {
    pub(crate) fn standard(region: &str) -> Self {
        let http = http_client_fn(|settings, _| SharedHttpConnector::new(Http::new(settings)));
        Self::Standard(Region::new(region.to_owned()), http)
    }

    pub(crate) async fn load(&self) -> Result<Credentials> {
        let loaded = timeout(LOAD_TIMEOUT, self.provide()).await;
        let cause = match loaded.unwrap_or(Err(CredentialsError::provider_timed_out(LOAD_TIMEOUT)))
        {
            Ok(credentials) => return Ok(credentials),
            Err(cause) => cause,
        };
        // Nothing was sent to EC2. A source that is slow may answer next time.
        let kind = match cause {
            CredentialsError::ProviderTimedOut(_) => ErrorKind::Throttled,
            _ => ErrorKind::Invalid,
        };
        // What a `credential_process` printed may be secret.
        let causes = causes(&cause);
        let causes = causes.split("Stderr:").next().unwrap_or_default();
        Err(kind.error(format!("no AWS credentials could be loaded: {causes}; run `aws login`, or set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")))
    }

    async fn provide(&self) -> Result<Credentials, CredentialsError> {
        match self {
            Self::Given(provider) => provider.provide_credentials().await,
            Self::Standard(region, http) => {
                // A credentials chain reads the profile files only once, so each load builds a new chain.
                let config = ProviderConfig::without_region()
                    .with_behavior_version(Some(BehaviorVersion::latest()))
                    .with_http_client(http.clone());
                let chain =
                    DefaultCredentialsChain::builder().configure(config).region(region.clone());
                chain.build().await.provide_credentials().await
            }
        }
    }
}

/// Credentials that are known to be of the right account.
pub(crate) struct Cached {
    pub(crate) credentials: Credentials,
    refresh_at: Instant,
}

impl Cached {
    pub(crate) fn new(credentials: Credentials) -> Self {
        let wait = life_left(&credentials).saturating_sub(REFRESH_AHEAD);
        Self { credentials, refresh_at: Instant::now() + wait.clamp(REFRESH_PAUSE, MAX_AGE) }
    }

    pub(crate) fn is_usable(&self) -> bool {
        life_left(&self.credentials) > EXPIRY_MARGIN
    }

    pub(crate) fn is_fresh(&self) -> bool {
        self.is_usable() && Instant::now() < self.refresh_at
    }

    pub(crate) fn postpone_refresh(&mut self) {
        self.refresh_at = Instant::now() + REFRESH_PAUSE;
    }
}

/// Returns a warning if these credentials will expire and nothing will renew them. The credentials of an instance's or
/// a container's role are renewed.
pub(super) fn expiry(credentials: &Credentials) -> Option<Finding> {
    // Only the `Debug` output of a set of credentials says where it came from.
    let is_from =
        |source| format!("{credentials:?}").contains(&format!("provider_name: {source:?}"));
    let remedy =
        format!("give the daemon an instance's role or an IAM user's keys, {OR_A_LIFETIME}");
    if credentials.expiry().is_some()
        && (is_from("CredentialProcess") || is_from("AssumeRoleProvider"))
    {
        let doubt = "the AWS credentials are renewed by a profile's program or role. If that rests on a person's login, \
                     the daemon cannot stop its VMs once the login expires";
        return Some(Finding::cannot_tell(doubt).with_remedy(remedy));
    }
    let why = if is_from("Login") {
        "come from `aws login`, which lasts at most 12 hours"
    } else if is_from("SSO") {
        "come from `aws sso login`, which usually lasts 8 hours"
    } else if credentials.session_token().is_some()
        && (is_from("EnvironmentVariable") || is_from("ProfileFile"))
    {
        "are temporary keys, which last at most 36 hours"
    } else {
        return None;
    };
    Some(Finding::failed(
        format!("the AWS credentials {why}, and after that the daemon cannot stop its VMs"),
        remedy,
    ))
}

/// The time until the credentials expire. This uses the wall clock, which keeps running while the machine is suspended.
fn life_left(credentials: &Credentials) -> Duration {
    let until = |expiry: SystemTime| expiry.duration_since(SystemTime::now()).unwrap_or_default();
    credentials.expiry().map_or(Duration::MAX, until)
}
