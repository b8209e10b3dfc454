//! The right to log in to a job's VM, and the way there.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use fleetfit_agent::ssh::{self, Key};
use fleetfit_client::{Client, v1};

use crate::Error;

/// How to reach VMs, besides what ssh's own settings say.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Route {
    /// As for `ssh -J`.
    pub jump: Option<String>,
    /// As for `ssh -F`.
    pub config: Option<PathBuf>,
    /// For a pool of the provider `local`, whose commands the daemon starts. Nothing then needs ssh.
    pub is_through_daemon: bool,
}

impl Route {
    pub(crate) fn for_ssh(&self) -> ssh::Route {
        ssh::Route::new(self.jump.clone(), self.config.clone())
    }
}

/// The right to log in to one job's VM. Its files go when it is dropped.
pub struct Login {
    key: Key,
    route: ssh::Route,
    job_id: String,
    pub(crate) grant: v1::GrantLoginResponse,
}

impl Login {
    /// Asks the daemon once. The inner error is the daemon's.
    pub async fn new(
        client: &Client,
        job_id: &str,
        route: Route,
    ) -> Result<Result<Self, fleetfit_client::Error>, Error> {
        let key = Key::new().map_err(Error::other)?;
        let grant = match client.grant_login(job_id, key.public()).await {
            Ok(grant) => grant,
            Err(refusal) => return Ok(Err(refusal)),
        };
        key.certify(&grant.certificate, &grant.vm_id, &grant.host_key).map_err(Error::other)?;
        Ok(Ok(Self { key, route: route.for_ssh(), job_id: job_id.into(), grant }))
    }

    /// One that no daemon will renew.
    pub(crate) fn granted_by(
        route: Route,
        grant: impl FnOnce(&str) -> Result<v1::GrantLoginResponse, String>,
    ) -> Result<Self, String> {
        let key = Key::new()?;
        let grant = grant(key.public())?;
        key.certify(&grant.certificate, &grant.vm_id, &grant.host_key)?;
        Ok(Self { key, route: route.for_ssh(), job_id: String::new(), grant })
    }

    /// An ssh that runs a command, with its words as they are, or else a shell. `flags` are ssh's own.
    pub fn ssh(&self, flags: &[&str], command: &[OsString]) -> Command {
        let v1::GrantLoginResponse { vm_id, user, port, host, .. } = &self.grant;
        self.key.ssh(&self.route, vm_id, (user, host, *port), flags, command)
    }

    /// Keeps the certificate fresh, so that a new connection can be made well into an outage of the daemon.
    pub(crate) async fn keep_fresh(&self, client: &Client) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(Duration::from_secs(60)).await;
            // Another host key means another secret, whose certificates this VM would refuse.
            if let Ok(grant) = client.grant_login(&self.job_id, self.key.public()).await
                && grant.host_key == self.grant.host_key
            {
                _ = self.key.certify(&grant.certificate, &grant.vm_id, &grant.host_key);
            }
        }
    }
}
