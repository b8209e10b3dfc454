//! The `[pools.NAME.ssh]` tables.

use std::io::Read;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::Arc;

use fleetfit_provider::Ssh;
use serde::Deserialize;

use crate::credentials::read_secret;
use crate::values::Text;
use crate::{Problem, ProviderConfig};

/// A pool's SSH settings. They name the secret's file, and never hold the secret itself.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SshConfig {
    pub secret_file: PathBuf,
    pub user: String,
    pub port: u16,
    pub user_data_file: Option<PathBuf>,
    /// A jump host, as for `ssh -J`. The daemon uses it when it logs in to run tasks.
    pub jump: Option<String>,
    /// An SSH configuration file, as for `ssh -F`. The daemon uses it when it logs in to run tasks.
    pub config_file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SshTable {
    secret_file: PathBuf,
    user: Option<String>,
    port: Option<Text<NonZeroU16>>,
    user_data_file: Option<PathBuf>,
    jump: Option<String>,
    config_file: Option<PathBuf>,
}

impl SshTable {
    pub(crate) fn resolve(self, provider: &ProviderConfig) -> Result<SshConfig, Problem> {
        if provider.is_mock() {
            return Err(Problem::new("", "needs real VMs, and this pool's provider is the mock"));
        } else if provider.is_local() {
            return Err(Problem::new(
                "",
                "means nothing to the provider local, whose commands need no ssh",
            ));
        }
        let Self { secret_file, user, port, user_data_file, jump, config_file } = self;
        let user = user.unwrap_or("fleetfit".into());
        Ssh::check_user(&user).map_err(Problem::of_message)?;
        Ok(SshConfig {
            secret_file,
            user,
            port: port.map_or(22, |port| port.0.get()),
            user_data_file,
            jump,
            config_file,
        })
    }
}

impl SshConfig {
    /// Reads the secret and the user data. The error names the key at fault.
    pub(crate) fn read(&self) -> Result<Arc<Ssh>, String> {
        let secret = read_secret(Some(&self.secret_file), None)
            .map_err(|cause| format!("the secret of ssh.secret_file {cause}"))?;
        let read = |path: &PathBuf| {
            let mut bytes = Vec::new();
            let outcome = std::fs::File::open(path)
                .and_then(|file| file.take(2 << 20).read_to_end(&mut bytes));
            outcome
                .map(|_| bytes)
                .map_err(|cause| format!("ssh.user_data_file {path:?} cannot be read: {cause}"))
        };
        let user_data = self.user_data_file.as_ref().map(read).transpose()?;
        let ssh = Ssh::new(&secret, &self.user, self.port, user_data.as_deref());
        ssh.map(Arc::new).map_err(|problem| format!("ssh.{problem}"))
    }
}
