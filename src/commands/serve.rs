use std::io::IsTerminal;
use std::net::SocketAddr;

use fleetfit_core::Resources;
use fleetfit_daemon::Server;
use tracing_subscriber::EnvFilter;

use crate::settings::Settings;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Where to serve gRPC [default: 127.0.0.1:50051]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The size of the default pool's VMs [default: cpu=8,memory=32Gi,gpu=1]
    #[arg(long, value_name = "RESOURCES")]
    capacity: Option<Resources>,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let stop = super::interrupted()?;
        let config = self
            .settings
            .load(|flags| (flags.listen, flags.capacity) = (self.listen, self.capacity))?;

        let filter = EnvFilter::try_from_env("FLEETFIT_LOG").unwrap_or_else(|_| "info".into());
        let colour = std::io::stderr().is_terminal();
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
        logs.with_ansi(colour).with_target(false).log_internal_errors(false).init();

        // A daemon with a dead task must not go on serving. A restart recovers from the store.
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            std::process::abort();
        }));

        Ok(Server::start(config).await?.run(stop).await?)
    }
}
