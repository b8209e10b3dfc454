//! Runs a command on a VM with no daemon, as `fleetfit doctor` does. This module is internal to fleetfit.

use std::time::Duration;

use fleetfit_client::v1;
use fleetfit_core::Resources;

use crate::door::Door;
use crate::seat::Seat;
use crate::{End, Error, Login, Route, Run};

/// The agent ends the command if it hears nothing from this side for this long.
const GRACE: Duration = Duration::from_secs(60);

pub struct Visit {
    vm_id: String,
    door: Door,
}

impl Visit {
    /// Reaches a VM over ssh. `grant` signs the public key that it is given.
    pub fn over_ssh(
        route: Route,
        grant: impl FnOnce(&str) -> Result<v1::GrantLoginResponse, String>,
    ) -> Result<Self, Error> {
        let login = Login::granted_by(route, grant).map_err(Error::other)?;
        Ok(Self { vm_id: login.grant.vm_id.clone(), door: Door::Ssh(login) })
    }

    /// Reaches a VM on this machine. `start` builds the process that runs a program there.
    pub fn here(
        vm_id: String,
        start: impl Fn(&str) -> std::io::Result<tokio::process::Command> + Send + Sync + 'static,
    ) -> Self {
        Self { vm_id, door: Door::Here(Box::new(start)) }
    }

    /// As [`Run::on`], for a command that is held to these resources.
    pub async fn run(
        &self,
        mut run: Run,
        resources: &Resources,
        note: &dyn Fn(&str),
    ) -> Result<End, Error> {
        let (seat, (_none, mut signals)) =
            (Seat::Bare { vm_id: &self.vm_id, resources }, tokio::sync::mpsc::unbounded_channel());
        run.run_through(&self.door, (seat, GRACE), &mut signals, note).await
    }
}
