//! Where settings come from, and how to say where a bad one is.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use config::{Environment, FileFormat, Value};

use crate::{ConfigError, Problem, SECTIONS, read_text};

pub(crate) struct Source {
    pub(crate) value: Value,
    pub(crate) origin: Origin,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Origin {
    pub(crate) file: Option<PathBuf>,
    /// The names of the environment variables that set something, by the key that each one sets.
    variables: BTreeMap<String, String>,
}

impl Source {
    pub(crate) fn read(
        file: Option<&Path>,
        fallback: &str,
        environment: impl Iterator<Item = (String, String)>,
    ) -> Result<Self, ConfigError> {
        let in_file = |cause: &dyn std::fmt::Display| {
            let file = file.unwrap_or(Path::new("settings")).display();
            ConfigError(format!("{file}: {}", cause.to_string().trim_end()))
        };
        let text = file.map_or(Ok(fallback.into()), read_text).map_err(|cause| in_file(&cause))?;

        let (mut variables, mut values) = (BTreeMap::new(), config::Map::new());
        for (name, value) in environment {
            let Some(key) = name.strip_prefix("FLEETFIT_").map(|key| key.to_lowercase()) else {
                continue;
            };
            if !value.is_empty()
                && key.split("__").next().is_some_and(|first| SECTIONS.contains(&first))
            {
                variables.insert(key.replace("__", "."), name);
                values.insert(key, value);
            }
        }
        let merged = config::Config::builder()
            .add_source(config::File::from_str(&text, FileFormat::Toml))
            .add_source(Environment::default().separator("__").source(Some(values)))
            .build()
            .map_err(|cause| in_file(&cause))?;
        Ok(Self { value: merged.cache, origin: Origin { file: file.map(Into::into), variables } })
    }
}

impl Origin {
    pub(crate) fn blame(&self, Problem(key, problem): Problem) -> ConfigError {
        let place = match (self.variables.get(&key), &self.file) {
            (Some(variable), _) => variable.clone(),
            (None, Some(file)) => file.display().to_string(),
            (None, None) => "the flags and FLEETFIT_* variables".into(),
        };
        ConfigError(format!("{place}: {key} {problem}"))
    }
}
