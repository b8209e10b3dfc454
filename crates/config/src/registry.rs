//! The `[pools.NAME.registry]` tables.

use std::path::PathBuf;

use serde::Deserialize;

use crate::Problem;

/// The login that a pool's VMs use to pull tasks' images from one registry. It says where the password is, and never
/// holds the password itself.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RegistryConfig {
    /// The registry's host, as it appears at the start of an image's name, such as `ghcr.io`. Docker Hub
    /// is `docker.io`.
    pub host: String,
    pub user: String,
    pub password_file: Option<PathBuf>,
    /// The variable in the daemon's environment that holds the password.
    pub password_env: Option<String>,
}

impl RegistryConfig {
    pub(crate) fn validate(&self) -> Result<(), Problem> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-:".contains(&byte);
        if self.host.is_empty() || !self.host.bytes().all(is_plain) {
            Err(Problem::new(
                "host",
                "must be a host's name with no scheme or path, such as ghcr.io",
            ))
        } else if self.user.is_empty() || self.user.contains(':') {
            Err(Problem::new("user", "must not be empty, or have a ':'"))
        } else if self.password_file.is_some() == self.password_env.is_some() {
            Err(Problem::new("", "needs either password_file or password_env"))
        } else {
            Ok(())
        }
    }

    /// Reads the password. It is never cached, because some registries' passwords last only for hours. The error
    /// completes a sentence that starts with "the password".
    pub fn password(&self) -> Result<String, String> {
        fleetfit_text::read_secret(self.password_file.as_deref(), self.password_env.as_deref())
    }
}
