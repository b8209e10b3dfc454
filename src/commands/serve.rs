use std::io::IsTerminal;
use std::net::SocketAddr;

use fleetfit_core::Resources;
use fleetfit_daemon::config::{Config, LogFormat};
use fleetfit_daemon::{ServeError, Server};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::demo;
use crate::exit::Failure;
use crate::local_folder::SETTINGS;
use crate::settings::Settings;

#[derive(clap::Args)]
#[command(after_help = "\
With no settings file, the daemon has one pool of mock VMs, which cost nothing. SIGHUP reloads the settings. \
Stopping the daemon leaves its VMs running, so run `fleetfit shutdown` first to stop the bill.

Examples:
  fleetfit serve --demo
  fleetfit serve --config fleetfit.toml")]
pub(crate) struct Args {
    #[command(flatten)]
    settings: Settings,
    /// The address on which to serve the gRPC API [default: 127.0.0.1:50051]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The address on which to serve the dashboard, metrics and health checks [default: 127.0.0.1:9151]
    #[arg(long, value_name = "ADDR")]
    http_listen: Option<SocketAddr>,
    /// The size of the default pool's VMs [default: cpu=8,memory=32Gi,gpu=1]
    #[arg(long, value_name = "RESOURCES")]
    capacity: Option<Resources>,
    /// If this machine's clock is behind the times in the store, take the clock to be right and set the stored times
    /// back. Use it once, after correcting a clock that ran ahead
    #[arg(long)]
    trust_clock: bool,
    /// Run a made-up cloud-gaming load on mock VMs, in a temporary store
    #[arg(long, conflicts_with_all = ["config", "data_dir", "capacity"])]
    demo: bool,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (interrupted, mut hangups) = (super::interrupted()?, signal(SignalKind::hangup())?);
        let scratch = self.demo.then(tempfile::tempdir).transpose()?;
        let mut flags = self.settings.flags();
        (flags.listen, flags.http_listen, flags.capacity) =
            (self.listen, self.http_listen, self.capacity);
        flags.trust_clock = self.trust_clock;
        if let Some(scratch) = &scratch {
            (flags.file, flags.text, flags.data_dir) =
                (None, demo::SETTINGS, Some(scratch.path().into()));
        }
        // No environment variable may point the demo at real VMs or a shared store.
        let risky = move |name: &str| {
            self.demo
                && ["FLEETFIT_POOLS", "FLEETFIT_STORE"]
                    .iter()
                    .any(|key| name.to_uppercase().starts_with(key))
        };
        let is_passed_over =
            !self.demo && flags.file.is_none() && std::path::Path::new(SETTINGS).exists();
        let load = move || {
            Config::load_with(&flags, Config::environment().filter(|(name, _)| !risky(name)))
        };
        let config = load().map_err(Failure::invalid)?;
        start_logs(config.log_format);
        if is_passed_over {
            tracing::warn!(
                "{SETTINGS} is here, but is not used; to use it, give --config {SETTINGS}"
            );
        }

        let (server, handle) = Server::bind(config).await.map_err(failure)?;
        if self.demo {
            tokio::spawn(demo::run(handle.clone()));
        }
        tokio::spawn(async move {
            let reload = async {
                while hangups.recv().await.is_some() {
                    handle.reload(load()).await;
                }
            };
            tokio::select! {
                () = interrupted => handle.stop(),
                () = reload => {}
            }
        });
        Ok(server.run().await.map_err(failure)?)
    }
}

fn failure(error: ServeError) -> Failure {
    match error {
        ServeError::Config(_) | ServeError::Refused(_) => Failure::invalid(error),
        _ => Failure::new(tonic::Code::Unknown, error),
    }
}

fn start_logs(format: LogFormat) {
    let filter =
        EnvFilter::try_from_env("FLEETFIT_LOG").unwrap_or_else(|_| "info,aws_config=warn".into());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    let logs = logs.with_target(false).log_internal_errors(false);
    match format {
        LogFormat::Json => logs.json().flatten_event(true).init(),
        _ => logs.with_ansi(std::io::stderr().is_terminal()).init(),
    }
    // Abort on any panic, because a daemon with a dead tokio task must not go on serving. A restart recovers from the
    // store.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("fleetfit has a bug, or its data is damaged: {panic}");
        std::process::abort();
    }));
}
