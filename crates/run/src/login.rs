//! A certificate with which to log in to a job's VM, and the route to that VM.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use fleetfit_agent::ssh::{self, Key};
use fleetfit_client::{Client, v1};

use crate::Error;

/// How to reach VMs, in addition to what ssh's own settings say.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Route {
    /// A jump host, as for `ssh -J`.
    pub jump: Option<String>,
    /// A configuration file, as for `ssh -F`.
    pub config: Option<PathBuf>,
    /// Set this for a pool of the provider `local`. The daemon then starts the commands, and nothing needs ssh.
    pub is_through_daemon: bool,
}

impl Route {
    pub(crate) fn for_ssh(&self) -> ssh::Route {
        ssh::Route::new(self.jump.clone(), self.config.clone())
    }
}

/// A temporary key and certificate for one job's VM. Their files are removed when this is dropped.
pub struct Login {
    key: Key,
    route: ssh::Route,
    job_id: String,
    pub(crate) grant: v1::GrantLoginResponse,
}

impl Login {
    /// Makes a key, and asks the daemon once to sign it. The outer error is a local failure, and the inner error is the
    /// daemon's.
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

    /// Makes a login whose key `grant` signs, with no daemon. Such a login is never renewed.
    pub(crate) fn granted_by(
        route: Route,
        grant: impl FnOnce(&str) -> Result<v1::GrantLoginResponse, String>,
    ) -> Result<Self, String> {
        let key = Key::new()?;
        let grant = grant(key.public())?;
        key.certify(&grant.certificate, &grant.vm_id, &grant.host_key)?;
        Ok(Self { key, route: route.for_ssh(), job_id: String::new(), grant })
    }

    /// Returns an ssh call that runs `command` with its words unchanged, or opens a shell if `command` is empty.
    /// `flags` are passed to ssh itself.
    pub fn ssh(&self, flags: &[&str], command: &[OsString]) -> Command {
        let v1::GrantLoginResponse { vm_id, user, port, host, .. } = &self.grant;
        self.key.ssh(&self.route, vm_id, (user, host, *port), flags, command)
    }

    /// Keeps the certificate fresh, so that a new connection can be made well into an outage of the daemon.
    pub(crate) async fn keep_fresh(&self, client: &Client) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(Duration::from_secs(60)).await;
            // A different host key means that the pool's secret has changed, and this VM would refuse the new
            // certificate.
            if let Ok(grant) = client.grant_login(&self.job_id, self.key.public()).await
                && grant.host_key == self.grant.host_key
            {
                _ = self.key.certify(&grant.certificate, &grant.vm_id, &grant.host_key);
            }
        }
    }
}
