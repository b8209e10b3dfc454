//! The flags that say how to reach a VM.

use std::path::PathBuf;

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the VM")]
pub(crate) struct Route {
    /// Connect to the VM through this jump host, as with ssh -J
    #[arg(long, short = 'J', value_name = "[USER@]HOST[:PORT]", env = "FLEETFIT_JUMP")]
    jump: Option<String>,
    /// A configuration file for ssh, to use in place of ~/.ssh/config
    #[arg(long, value_name = "FILE", env = "FLEETFIT_SSH_CONFIG")]
    ssh_config: Option<PathBuf>,
}

impl From<Route> for fleetfit_run::Route {
    fn from(Route { jump, ssh_config }: Route) -> Self {
        let mut route = Self::default();
        (route.jump, route.config) = (jump, ssh_config);
        route
    }
}
