//! A store in S3 or Google Cloud Storage, through the crate `object_store`.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fleetfit_provider::bucket_keys::{AwsKeys, GoogleKeys};
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3Builder, AwsCredential};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder};
use object_store::path::Path;
use object_store::{ClientOptions, CredentialProvider, ObjectStore, ObjectStoreExt, RetryConfig};

use super::Objects;

/// For one request, with a part of 4 MiB on a slow line.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);
/// A server's answer to a failed request can be a whole page of XML.
const LONGEST_CAUSE: usize = 400;

pub(super) struct Bucket {
    objects: Box<dyn ObjectStore>,
    /// Such as `at s3://results`.
    place: String,
    prefix: String,
}

pub(super) fn s3(bucket: &fleetfit_config::Bucket) -> Result<Bucket, String> {
    let variable =
        || ["AWS_REGION", "AWS_DEFAULT_REGION"].iter().find_map(|name| std::env::var(name).ok());
    let region = bucket.region.clone().or_else(variable).unwrap_or("us-east-1".into());
    let mut builder = AmazonS3Builder::new().with_bucket_name(&bucket.name).with_region(&region);
    if let Some(endpoint) = &bucket.endpoint {
        builder = builder.with_endpoint(endpoint);
    }
    let builder = builder.with_credentials(Arc::new(Keys(AwsKeys::new(&region))));
    let built = builder.with_client_options(options(bucket)).with_retry(retries()).build();
    let objects = built.map_err(|cause| format!("cannot be used: {cause}"))?;
    Ok(Bucket::new(objects, format!("at s3://{}", bucket.name), &bucket.prefix))
}

pub(super) fn google(bucket: &fleetfit_config::Bucket) -> Result<Bucket, String> {
    // Deleting in bulk would need a second API, which servers that stand in for Google's often lack.
    let mut builder = GoogleCloudStorageBuilder::new()
        .with_bucket_name(&bucket.name)
        .with_disable_bulk_delete(true);
    if let Some(endpoint) = &bucket.endpoint {
        builder = builder.with_base_url(endpoint);
    }
    let builder =
        builder.with_credentials(Arc::new(Keys(GoogleKeys::new(bucket.credentials_file.clone()))));
    let built = builder.with_client_options(options(bucket)).with_retry(retries()).build();
    let objects = built.map_err(|cause| format!("cannot be used: {cause}"))?;
    Ok(Bucket::new(objects, format!("at gs://{}", bucket.name), &bucket.prefix))
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc"
)]
fn options(bucket: &fleetfit_config::Bucket) -> ClientOptions {
    // The HTTP client takes its cryptography from here. A program that has chosen its own keeps that.
    _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
    let is_plain = bucket.endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
    ClientOptions::new().with_allow_http(is_plain).with_timeout(REQUEST_TIMEOUT)
}

/// Only a few, since the executor has its own patience, and tells users why it waits.
fn retries() -> RetryConfig {
    RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(10), ..RetryConfig::default() }
}

impl Bucket {
    pub(super) fn new(objects: impl ObjectStore, place: String, prefix: &str) -> Self {
        Self { objects: Box::new(objects), place, prefix: prefix.into() }
    }

    fn path(&self, key: &str) -> Path {
        format!("{}/{key}", self.prefix).into()
    }

    fn blame(&self, cause: object_store::Error) -> String {
        let (said, root) = (cause.to_string(), fleetfit_text::root_cause(&cause).to_string());
        let said = if said.contains(&root) { said } else { format!("{said}: {root}") };
        format!("{} fails: {}", self.place, &said[..said.floor_char_boundary(LONGEST_CAUSE)])
    }

    /// `None` if the object is not there.
    fn found<T>(&self, outcome: object_store::Result<T>) -> Result<Option<T>, String> {
        match outcome {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            outcome => outcome.map(Some).map_err(|cause| self.blame(cause)),
        }
    }
}

#[async_trait::async_trait]
impl Objects for Bucket {
    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), String> {
        self.objects.put(&self.path(key), bytes.into()).await.map(drop).map_err(|it| self.blame(it))
    }

    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, String> {
        self.found(self.objects.get_range(&self.path(key), range).await)
    }

    async fn delete(&self, key: &str) -> Result<(), String> {
        self.found(self.objects.delete(&self.path(key)).await).map(drop)
    }

    async fn delete_folder(&self, folder: &str) -> Result<(), String> {
        let keys = self.objects.list(Some(&self.path(folder))).map_ok(|object| object.location);
        let mut deleted = self.objects.delete_stream(keys.boxed());
        while let Some(outcome) = deleted.next().await {
            self.found(outcome)?;
        }
        Ok(())
    }

    async fn folders(&self, folder: &str) -> Result<Vec<String>, String> {
        let listing = self.objects.list_with_delimiter(Some(&self.path(folder))).await;
        let folders = listing.map_err(|it| self.blame(it))?.common_prefixes;
        Ok(folders.iter().filter_map(|path| path.filename().map(Into::into)).collect())
    }

    async fn age(&self, folder: &str) -> Result<Duration, String> {
        let times = self
            .objects
            .list(Some(&self.path(folder)))
            .map_ok(|it| SystemTime::from(it.last_modified));
        let newest =
            times.try_fold(SystemTime::UNIX_EPOCH, async |newest, time| Ok(newest.max(time)));
        Ok(newest.await.map_err(|it| self.blame(it))?.elapsed().unwrap_or_default())
    }
}

/// The same credentials as the cloud's provider would find, so that one login serves both.
struct Keys<T>(T);

impl<T> std::fmt::Debug for Keys<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Keys")
    }
}

fn no_keys(cause: fleetfit_provider::Error) -> object_store::Error {
    object_store::Error::Generic { store: "login", source: cause.message.into() }
}

#[async_trait::async_trait]
impl CredentialProvider for Keys<AwsKeys> {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let (key_id, secret_key, token) = self.0.get().await.map_err(no_keys)?;
        Ok(Arc::new(AwsCredential { key_id, secret_key, token }))
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Keys<GoogleKeys> {
    type Credential = GcpCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<GcpCredential>> {
        Ok(Arc::new(GcpCredential { bearer: self.0.get().await.map_err(no_keys)? }))
    }
}
