use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;

use fleetfit_core::Resources;
use fleetfit_daemon::Server;
use fleetfit_daemon::config::{Config, Flags};
use tracing_subscriber::EnvFilter;

use crate::exit::Failure;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE", env = "FLEETFIT_CONFIG")]
    config: Option<PathBuf>,
    /// Where to serve gRPC [default: 127.0.0.1:50051]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Where to keep the fleet's state [default: ./fleetfit-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The size of the default pool's VMs [default: cpu=8,memory=32Gi,gpu=1]
    #[arg(long, value_name = "RESOURCES")]
    capacity: Option<Resources>,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let stop = super::interrupted()?;
        let mut flags = Flags::default();
        (flags.file, flags.listen) = (self.config, self.listen);
        (flags.data_dir, flags.capacity) = (self.data_dir, self.capacity);
        let config = Config::load(&flags).map_err(Failure::invalid)?;

        let filter = EnvFilter::try_from_env("FLEETFIT_LOG").unwrap_or_else(|_| "info".into());
        let colour = std::io::stderr().is_terminal();
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
        logs.with_ansi(colour).with_target(false).log_internal_errors(false).init();

        Ok(Server::start(config).await?.run(stop).await?)
    }
}
