//! User data for clouds that take it as text.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::UserData;
use crate::cloud_init::{self, Part};
use crate::{ErrorKind, LaunchRequest, Result, Ssh};

/// Room left in the size check, because a real VM id can be longer than that of the sample request.
const MARGIN_BYTES: usize = 64;

pub(crate) struct Boot {
    /// The operator's user data. It is read only once, because a repeated launch must send the same parameters.
    pub(crate) own: Option<String>,
    /// The pool's SSH access, if it has any, and `own` as a MIME part to send together with the SSH set-up.
    ssh: Option<(Arc<Ssh>, Option<Part>)>,
    /// An extra part that this cloud's images need for SSH logins to work.
    mend: Part,
}

impl Boot {
    /// Prepares the user data, and fails at once if it would exceed the cloud's `limit` in bytes. With a `lifetime`,
    /// each VM powers itself off after that long.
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

    /// Like `user_data`, for a launch whose template may have user data. The SSH set-up would replace the template's
    /// user data, so that is included if the operator configured none.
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
