//! User data for clouds that take it as text.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::UserData;
use crate::cloud_init::{self, Part};
use crate::{ErrorKind, LaunchRequest, Result, Ssh};

/// For a longer VM id than the sample's.
const MARGIN_BYTES: usize = 64;

pub(crate) struct Boot {
    /// It is read once, since a replayed launch must repeat its parameters.
    pub(crate) own: Option<String>,
    /// With `own` as a part to go beside its own.
    ssh: Option<(Arc<Ssh>, Option<Part>)>,
    /// What the cloud's images need for logins to work.
    mend: Part,
}

impl Boot {
    /// Fails now if every launch would pass the cloud's `limit` of bytes. With a `lifetime`, VMs power themselves off.
    pub(crate) fn new(
        text: Option<&UserData>,
        file: Option<&Path>,
        lifetime: Option<Duration>,
        (ssh, mend): (Option<Arc<Ssh>>, Part),
        limit: usize,
    ) -> Result<Self> {
        let invalid = |problem: String| ErrorKind::Invalid.error(problem);
        let own = match (text, file) {
            (Some(_), Some(_)) => Err("user_data and user_data_file are both set; keep one".into()),
            (_, Some(path)) => fleetfit_text::read_text(path)
                .map(Some)
                .map_err(|cause| format!("user_data_file {path:?}: {cause}")),
            (text, None) => Ok(text.map(|text| text.0.clone())),
        };
        // With carriage returns, a script's first line would name no interpreter.
        let own = own.map_err(invalid)?.map(|text| text.replace("\r\n", "\n"));
        let unusable = |cause| invalid(format!("the user data {cause}"));
        let limited =
            lifetime.map(|it| cloud_init::with_lifetime(own.as_deref().map(str::as_bytes), it));
        let own = limited.transpose().map_err(unusable)?.or(own);
        let part = own.as_ref().map(|text| Part::new(text.as_bytes())).transpose();
        let part = part.map_err(unusable)?;
        let boot = Self { own, ssh: ssh.map(|ssh| (ssh, part)), mend };
        let bytes = boot.user_data(&LaunchRequest::sample()).map_or(0, |text| text.len());
        if bytes + boot.ssh.as_ref().map_or(0, |_| MARGIN_BYTES) > limit {
            return Err(invalid(format!(
                "the user data takes {bytes} bytes, with any keys for ssh, and the cloud allows {limit}; move some of it into the image"
            )));
        }
        Ok(boot)
    }

    pub(crate) fn user_data(&self, request: &LaunchRequest) -> Option<String> {
        match &self.ssh {
            Some((ssh, own)) => Some(ssh.user_data_with(request, own.as_ref(), Some(&self.mend))),
            None => self.own.clone(),
        }
    }

    /// The same where a template has user data, which stands in for none of our own.
    pub(crate) fn user_data_over(
        &self,
        request: &LaunchRequest,
        template: Option<&[u8]>,
    ) -> Option<String> {
        match (&self.ssh, template.and_then(|bytes| Part::new(bytes).ok())) {
            (Some((ssh, None)), Some(part)) => {
                Some(ssh.user_data_with(request, Some(&part), Some(&self.mend)))
            }
            _ => self.user_data(request),
        }
    }

    pub(crate) fn ssh(&self) -> Option<Arc<Ssh>> {
        self.ssh.as_ref().map(|(ssh, _)| ssh.clone())
    }
}
