//! The flags that say how to reach a daemon.

use std::path::PathBuf;

use fleetfit_client::{Follower, Options};
use fleetfit_proto::current;

use super::Client;
use crate::exit::Failure;
use crate::output::notice;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// The daemon's address. For replicas, repeat the flag or separate the addresses with commas
    #[arg(
        long,
        value_name = "URL",
        env = "FLEETFIT_ENDPOINT",
        value_delimiter = ',',
        default_value = "127.0.0.1:50051"
    )]
    endpoint: Vec<String>,
    /// A file that holds the bearer token. You can put the token itself in FLEETFIT_TOKEN instead [default:
    /// ./fleetfit.token, which `init local` writes, if the daemon is on this machine]
    #[arg(long, value_name = "FILE", env = "FLEETFIT_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust the certificate authorities in this file [default for https: the system's]
    #[arg(long, value_name = "FILE", env = "FLEETFIT_CA_FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate, for mutual TLS
    #[arg(long, value_name = "FILE", env = "FLEETFIT_CERT_FILE", requires = "key_file")]
    cert_file: Option<PathBuf>,
    /// The private key of the client certificate
    #[arg(long, value_name = "FILE", env = "FLEETFIT_KEY_FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
}

impl Connection {
    pub(crate) fn options(&self) -> Options {
        let Self { endpoint, token_file, ca_file, cert_file, key_file } = self.clone();
        let mut options = Options::from_env();
        let usual =
            || crate::local_folder::token_file(&endpoint).filter(|_| options.token.is_none());
        let token_file = token_file.or_else(usual);
        (options.endpoints, options.token_file, options.ca_file) = (endpoint, token_file, ca_file);
        (options.cert_file, options.key_file) = (cert_file, key_file);
        options
    }

    pub(crate) async fn open(&self) -> Result<Client, Failure> {
        Ok(self.options().connect().await?.into())
    }

    /// Returns a client of the library, for commands about tasks and game servers. This call fails at once if no daemon
    /// can be reached, but the client's later calls retry through an outage.
    pub(crate) async fn patient(&self) -> Result<fleetfit_client::Client, Failure> {
        self.open().await?;
        Ok(fleetfit_client::Client::with(self.options())?)
    }

    pub(crate) async fn follow(&self, request: current::WatchRequest) -> Result<Events, Failure> {
        Ok(Events(Follower::start_current(self.options(), request).await?))
    }
}

pub(crate) struct Events(Follower);

impl Events {
    pub(crate) async fn next(&mut self) -> Result<current::WatchResponse, Failure> {
        Ok(self.0.next_current(|| notice("lost the daemon; reconnecting")).await?)
    }
}
