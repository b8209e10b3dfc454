//! Builds an instance's user data, and keeps it within EC2's size limit.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use aws_smithy_types::base64;
use tokio::io::AsyncReadExt;

use super::settings::USER_DATA_BYTES;
use super::{Ec2, Ec2Settings};
use crate::cloud_init::{self, Part};
use crate::{ErrorKind, LaunchRequest, Result, Ssh};

/// Room left in the size check, because one VM's keys and id may compress less well than another's.
const MARGIN_BYTES: usize = 128;

impl Ec2 {
    /// The user data for one launch, in base64.
    pub(super) fn user_data_for(&self, request: &LaunchRequest) -> Option<String> {
        match &self.ssh {
            Some((ssh, own)) => {
                Some(base64::encode(packed(ssh.user_data_with(request, own.as_ref(), None))))
            }
            None => self.user_data.clone(),
        }
    }

    /// Prepares the user data to go with the SSH set-up, and fails at once if every launch would exceed EC2's limit.
    pub(super) fn prepare_ssh(&self, ssh: Arc<Ssh>) -> Result<(Arc<Ssh>, Option<Part>)> {
        let own = self
            .user_data
            .as_ref()
            .map(|data| Part::new(&base64::decode(data).unwrap_or_default()));
        let own = own
            .transpose()
            .map_err(|cause| ErrorKind::Invalid.error(format!("the user data {cause}")))?;
        let bytes = packed(ssh.user_data_with(&LaunchRequest::sample(), own.as_ref(), None)).len();
        if bytes + MARGIN_BYTES > USER_DATA_BYTES {
            return Err(ErrorKind::Invalid.error(format!(
                "with the keys for ssh, the user data takes about {bytes} bytes even compressed, and EC2 allows \
                 {USER_DATA_BYTES}; move some of it into the image"
            )));
        }
        Ok((ssh, own))
    }
}

/// Gzips the user data only if it would not fit otherwise, so that it usually stays readable in the AWS console.
fn packed(text: String) -> Vec<u8> {
    if text.len() + MARGIN_BYTES <= USER_DATA_BYTES {
        return text.into_bytes();
    }
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    gzip.write_all(text.as_bytes()).and_then(|()| gzip.finish()).expect("memory takes any bytes")
}

/// Reads the configured user data, adds the script for a `lifetime`, and encodes the result in base64.
/// `None` if there is nothing to send.
pub(super) async fn read(
    settings: &Ec2Settings,
    lifetime: Option<Duration>,
) -> Result<Option<String>> {
    let own = read_own(settings).await?;
    let Some(lifetime) = lifetime else { return Ok(own.map(base64::encode)) };
    let problem = match cloud_init::with_lifetime(own.as_deref(), lifetime).map(packed) {
        Ok(bytes) if bytes.len() <= USER_DATA_BYTES => return Ok(Some(base64::encode(bytes))),
        Ok(_) => "leaves no room for the script of max_vm_lifetime; move some of it into the image"
            .into(),
        Err(cause) => cause,
    };
    Err(ErrorKind::Invalid.error(format!("the user data {problem}")))
}

async fn read_own(settings: &Ec2Settings) -> Result<Option<Vec<u8>>> {
    let Some(path) = &settings.user_data_file else {
        return Ok(settings.user_data.as_ref().map(|text| text.0.clone().into()));
    };
    let problem = match read_at_most(path, USER_DATA_BYTES + 1).await {
        Ok(bytes) if bytes.len() <= USER_DATA_BYTES => return Ok(Some(bytes)),
        Ok(_) => format!("has more than the {USER_DATA_BYTES} bytes that EC2 allows"),
        Err(cause) => format!("cannot be read: {cause}"),
    };
    Err(ErrorKind::Invalid.error(format!("user_data_file {path:?} {problem}")))
}

async fn read_at_most(path: &Path, limit: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    tokio::fs::File::open(path).await?.take(limit as u64).read_to_end(&mut bytes).await?;
    Ok(bytes)
}
