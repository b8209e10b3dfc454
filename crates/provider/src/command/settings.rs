//! Which program to run.

use fleetfit_core::Name;
use serde::Deserialize;

use crate::Tuning;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct CommandSettings {
    /// The program and its first arguments. They are run directly, without a shell.
    // A missing key gives an empty list, so that `validate` can tell the user what to write.
    #[serde(default)]
    pub command: Vec<String>,
}

impl CommandSettings {
    /// Checks the settings. The error names the key, and says what is wrong with it.
    pub fn validate(&self) -> Result<(), String> {
        if self.command.first().is_none_or(String::is_empty) {
            return Err(r#"command must name a program, as in ["./my-cloud"]"#.into());
        }
        if self.command.iter().any(|word| word.contains('\0')) {
            return Err("command has a NUL character, which no program can be given".into());
        }
        Ok(())
    }

    pub fn tuning(&self) -> Tuning {
        Tuning::default()
    }

    /// The identity is the same for every program, so that a program can be moved or renamed while the pool has VMs.
    pub fn identity(&self) -> Name {
        "command".into()
    }
}
