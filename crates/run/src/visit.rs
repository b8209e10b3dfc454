//! Runs a command on a VM with no daemon, as `fleetfit doctor` does. This is a part of fleetfit's insides.

use std::time::Duration;

use fleetfit_client::v1;
use fleetfit_core::Resources;

use crate::door::Door;
use crate::seat::Seat;
use crate::{End, Error, Login, Route, Run};

/// The agent ends the command after this long without a word from the visitor.
const GRACE: Duration = Duration::from_secs(60);

pub struct Visit {
    vm_id: String,
    door: Door,
}

impl Visit {
    /// `grant` certifies the public key that it is given.
    pub fn over_ssh(
        route: Route,
        grant: impl FnOnce(&str) -> Result<v1::GrantLoginResponse, String>,
    ) -> Result<Self, Error> {
        let login = Login::granted_by(route, grant).map_err(Error::other)?;
        Ok(Self { vm_id: login.grant.vm_id.clone(), door: Door::Ssh(login) })
    }

    /// For a VM on this machine. `start` gives the command that runs a program there.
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
