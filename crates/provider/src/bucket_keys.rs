//! Credentials for the clouds' object stores. They are loaded from the same sources as the credentials for VMs.

use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::Result;
use crate::cloud::Http;
use crate::ec2::credentials::{Cached, Source};
use crate::gce::credentials::{self, Token};

/// A Google token is replaced this long before it expires.
const TOKEN_MARGIN: Duration = Duration::from_secs(120);

pub struct AwsKeys {
    source: Source,
    cached: Mutex<Option<Cached>>,
}

impl AwsKeys {
    pub fn new(region: &str) -> Self {
        Self { source: Source::standard(region), cached: Mutex::default() }
    }

    /// Returns the access key's id, its secret, and the session token if there is one.
    pub async fn get(&self) -> Result<(String, String, Option<String>)> {
        let mut cached = self.cached.lock().await;
        let keys = match cached.take_if(|it| it.is_fresh()) {
            Some(fresh) => fresh,
            None => Cached::new(self.source.load().await?),
        };
        let keys = &cached.insert(keys).credentials;
        let token = keys.session_token().map(Into::into);
        Ok((keys.access_key_id().into(), keys.secret_access_key().into(), token))
    }
}

pub struct GoogleKeys {
    file: Option<PathBuf>,
    cached: Mutex<Option<Token>>,
}

impl GoogleKeys {
    /// With no file, Google's application default credentials are used.
    pub fn new(file: Option<PathBuf>) -> Self {
        Self { file, cached: Mutex::default() }
    }

    /// Returns the email address of the service account that can sign URLs, and its private key in PEM if available.
    /// Without the key, Google must be asked for each signature. A person's own login cannot sign at all.
    pub async fn signer(&self) -> Result<(String, Option<String>)> {
        credentials::signer(&Http::default(), self.file.as_deref()).await
    }

    /// Returns an access token, from the cache unless the cached one is about to expire.
    pub async fn get(&self) -> Result<String> {
        let mut cached = self.cached.lock().await;
        let token = match cached.take_if(|it| it.expires > Instant::now() + TOKEN_MARGIN) {
            Some(fresh) => fresh,
            None => credentials::load(&Http::default(), self.file.as_deref()).await?,
        };
        Ok(cached.insert(token).secret.clone())
    }
}
