//! The flags that say what a command is, and which files go with it.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::builder::{OsStringValueParser, TypedValueParser};
use fleetfit_run::Command;

const MAX_LIST_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub(crate) struct Work {
    /// The program and its arguments. No shell reads them, so for pipes or variables write sh -c '...'
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    /// Set an environment variable for the command. A NAME alone passes on your own value; repeatable
    #[arg(long, short, value_name = "NAME[=VALUE]", value_parser = OsStringValueParser::new().try_map(variable))]
    env: Vec<(String, OsString)>,
    /// Copy this file or folder into the command's working directory on the VM; repeatable
    #[arg(long, value_name = "PATH")]
    copy: Vec<PathBuf>,
    /// A file that lists more paths to copy, one on each line
    #[arg(long, value_name = "FILE")]
    copy_list: Vec<PathBuf>,
    /// Leave whatever matches this pattern out of copied folders, such as .git or '*.log'; repeatable
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// A file or folder in the command's working directory to bring back as a result; repeatable
    #[arg(long, value_name = "PATH")]
    fetch: Vec<PathBuf>,
    /// A file that lists more paths to fetch, one on each line
    #[arg(long, value_name = "FILE")]
    fetch_list: Vec<PathBuf>,
    /// Run the command in a container of this image. The VM needs podman; see `init --containers`
    #[arg(long)]
    image: Option<String>,
    /// Stop the command once it has run this long, such as 2h
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Send the command this signal, such as USR1, if its VM starts to drain (as when the cloud takes a spot VM back),
    /// so that the command can save its state
    #[arg(long, value_name = "SIGNAL", value_parser = fleetfit_text::signal_number)]
    on_drain: Option<u8>,
}

impl Work {
    pub(crate) fn command(self) -> anyhow::Result<Command> {
        let mut command = Command::default();
        (command.arguments, command.variables, command.image) =
            (self.command, self.env, self.image);
        (command.copy, command.fetch) = (self.copy, self.fetch);
        (command.exclude, command.timeout, command.on_drain) =
            (self.exclude, self.timeout, self.on_drain);
        for (paths, lists) in
            [(&mut command.copy, self.copy_list), (&mut command.fetch, self.fetch_list)]
        {
            for list in lists {
                paths.extend(
                    read_list(&list)
                        .with_context(|| format!("cannot read the list {}", list.display()))?,
                );
            }
        }
        Ok(command)
    }
}

/// Reads a file that has one path on each line. Blank lines, and spaces around a path, are ignored.
fn read_list(file: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let mut bytes = Vec::new();
    std::fs::File::open(file)?.take(MAX_LIST_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_LIST_BYTES, "it is over the limit of 64 MiB");
    let text =
        fleetfit_text::decode(&bytes).map_err(|cause| anyhow!("{cause}; save it as UTF-8"))?;
    Ok(text
        .split(['\n', '\r'])
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .map(Into::into)
        .collect())
}

pub(crate) fn variable(text: OsString) -> Result<(String, OsString), String> {
    let mut parts = text.as_bytes().splitn(2, |byte| *byte == b'=');
    let name = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
    let value = parts
        .next()
        .map(|value| OsString::from_vec(value.into()))
        .or_else(|| std::env::var_os(&text));
    Ok((name, value.ok_or("that variable is not set here; write NAME=VALUE")?))
}
