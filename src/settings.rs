//! The flags that say where the daemon's settings and data are.

use std::path::{Path, PathBuf};

use fleetfit_daemon::config::{Config, DEFAULT_DATA_DIR, Flags};

use crate::exit::Failure;

#[derive(clap::Args, Clone)]
pub(crate) struct Settings {
    /// The daemon's settings file, in TOML [default: ./fleetfit.toml in a folder where `init local` has run, and
    /// otherwise none]
    #[arg(long, value_name = "FILE", env = "FLEETFIT_CONFIG")]
    config: Option<PathBuf>,
    /// The folder in which the daemon keeps the fleet's state [default: ./fleetfit-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Settings {
    pub(crate) fn of_file(config: PathBuf) -> Self {
        Self { config: Some(config), data_dir: None }
    }

    /// Returns these flags, with `fleetfit.toml` as the settings file if they name none. `None` if they name none and
    /// that file does not exist.
    pub(crate) fn or_the_usual_file(&self) -> Option<Self> {
        let usual = Some(PathBuf::from(crate::local_folder::SETTINGS)).filter(|it| it.exists());
        Some(Self { config: Some(self.config.clone().or(usual)?), ..self.clone() })
    }

    /// The best guess at the data directory, for when the settings file cannot be read.
    pub(crate) fn likely_data_dir(&self) -> &Path {
        self.data_dir.as_deref().unwrap_or(Path::new(DEFAULT_DATA_DIR))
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
