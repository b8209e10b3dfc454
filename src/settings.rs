//! The flags that say where the daemon's settings and data are.

use std::path::PathBuf;

use fleetfit_daemon::config::{Config, Flags};

use crate::exit::Failure;

#[derive(clap::Args, Clone)]
pub(crate) struct Settings {
    /// A TOML file of settings [default: none; where `init local` has run, its fleetfit.toml]
    #[arg(long, value_name = "FILE", env = "FLEETFIT_CONFIG")]
    config: Option<PathBuf>,
    /// Where the fleet's state is kept [default: ./fleetfit-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Settings {
    pub(crate) fn of_file(config: PathBuf) -> Self {
        Self { config: Some(config), data_dir: None }
    }

    pub(crate) fn flags(&self) -> Flags {
        let mut flags = Flags::default();
        (flags.file, flags.data_dir) =
            (self.config.clone().or_else(crate::local_folder::settings), self.data_dir.clone());
        flags
    }

    pub(crate) fn load(&self) -> Result<Config, Failure> {
        Config::load(&self.flags()).map_err(Failure::invalid)
    }
}
