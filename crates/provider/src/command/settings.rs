//! Which program to run.

use fleetfit_core::Name;
use serde::Deserialize;

use crate::Tuning;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct CommandSettings {
    /// The program and its first arguments. No shell reads them.
    // Left out, it is empty, so that `validate` gets to say what to write.
    #[serde(default)]
    pub command: Vec<String>,
}

impl CommandSettings {
    /// The error names the key, and says what is wrong with it.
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

    /// The same for every program, so that one can be moved or renamed while it has VMs.
    pub fn identity(&self) -> Name {
        "command".into()
    }
}
