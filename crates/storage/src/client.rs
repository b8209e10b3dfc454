//! Clients of S3 and Google Cloud Storage, from the crate `object_store`.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_config::TaskStore;
use fleetfit_provider::bucket_keys::{AwsKeys, GoogleKeys};
use object_store::aws::{AmazonS3Builder, AwsCredential};
use object_store::gcp::{
    GcpCredential, GcpSigningCredential, GoogleCloudStorageBuilder, ServiceAccountKey,
};
use object_store::multipart::MultipartStore;
use object_store::signer::Signer;
use object_store::{ClientOptions, CredentialProvider, ObjectStore, RetryConfig};

/// The timeout for one request. It allows for a part of a few MiB on a slow connection.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);
/// Errors are cut to this many bytes, because a server's answer to a failed request can be a whole page of XML.
const LONGEST_CAUSE: usize = 400;

pub trait Client: ObjectStore + MultipartStore + Signer {}

impl<T: ObjectStore + MultipartStore + Signer> Client for T {}

/// Makes a client for a bucket, without sending any request. The error is worded to follow the bucket's name.
pub fn connect(bucket: &TaskStore) -> Result<Arc<dyn Client>, String> {
    let client: object_store::Result<Arc<dyn Client>> = match bucket {
        TaskStore::S3(bucket) => s3(bucket).build().map(|it| Arc::new(it) as _),
        TaskStore::Google(bucket) => google(bucket).build().map(|it| Arc::new(it) as _),
        _ => return Err("is of a kind that this build lacks".into()),
    };
    client.map_err(|cause| format!("cannot be used: {cause}"))
}

/// Why a request failed, in a few lines at most.
pub fn describe(cause: &object_store::Error) -> String {
    let (said, root) = (cause.to_string(), fleetfit_text::root_cause(cause).to_string());
    let said = if said.contains(&root) { said } else { format!("{said}: {root}") };
    said[..said.floor_char_boundary(LONGEST_CAUSE)].into()
}

fn s3(bucket: &fleetfit_config::Bucket) -> AmazonS3Builder {
    let variable =
        || ["AWS_REGION", "AWS_DEFAULT_REGION"].iter().find_map(|name| std::env::var(name).ok());
    let region = bucket.region.clone().or_else(variable).unwrap_or("us-east-1".into());
    let mut builder = AmazonS3Builder::new().with_bucket_name(&bucket.name).with_region(&region);
    if let Some(endpoint) = &bucket.endpoint {
        builder = builder.with_endpoint(endpoint);
    }
    let builder = builder.with_credentials(Arc::new(Keys(AwsKeys::new(&region))));
    builder.with_client_options(options(bucket)).with_retry(retries())
}

fn google(bucket: &fleetfit_config::Bucket) -> GoogleCloudStorageBuilder {
    // Deleting in bulk would need a second API, which servers that stand in for Google's often lack.
    let mut builder = GoogleCloudStorageBuilder::new()
        .with_bucket_name(&bucket.name)
        .with_disable_bulk_delete(true);
    if let Some(endpoint) = &bucket.endpoint {
        builder = builder.with_base_url(endpoint);
    }
    let keys = || GoogleKeys::new(bucket.credentials_file.clone());
    builder
        .with_credentials(Arc::new(Keys(keys())))
        .with_signing_credentials(Arc::new(Keys(Signing(keys()))))
        .with_client_options(options(bucket))
        .with_retry(retries())
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc"
)]
fn options(bucket: &fleetfit_config::Bucket) -> ClientOptions {
    // The HTTP client uses the process's default crypto provider. This changes nothing if the program has installed one
    // already.
    _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
    let is_plain = bucket.endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
    ClientOptions::new().with_allow_http(is_plain).with_timeout(REQUEST_TIMEOUT)
}

/// The client retries only a few times, because the executor has its own retries, and tells users why it is waiting.
fn retries() -> RetryConfig {
    RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(10), ..RetryConfig::default() }
}

/// Gives `object_store` the credentials that the cloud's VM provider would find, so that one login serves both.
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

struct Signing(GoogleKeys);

#[async_trait::async_trait]
impl CredentialProvider for Keys<Signing> {
    type Credential = GcpSigningCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<GcpSigningCredential>> {
        let (email, pem) = self.0.0.signer().await.map_err(no_keys)?;
        let private_key = pem.map(|pem| ServiceAccountKey::from_pem(pem.as_bytes())).transpose()?;
        Ok(Arc::new(GcpSigningCredential { email, private_key }))
    }
}
