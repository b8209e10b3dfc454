//! The Python program that each connection sends to the VM: the package in `agent/`, and a call into it.

use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fleetfit_client::v1;

use crate::Command;
use crate::script::{Share, script};

const LOADER: &str = include_str!("../agent/load.py");

macro_rules! modules {
    ($($name:literal),*) => {
        &[
            ("fleetfit_agent", include_str!("../agent/fleetfit_agent/__init__.py")),
            $((
                concat!("fleetfit_agent.", $name),
                include_str!(concat!("../agent/fleetfit_agent/", $name, ".py")),
            )),*
        ]
    };
}

const MODULES: &[(&str, &str)] = modules![
    "archives",
    "command",
    "disk",
    "flows",
    "folders",
    "frames",
    "local",
    "login",
    "loop",
    "plan",
    "processes",
    "supervisor",
    "systemd",
    "unit"
];

/// One start of a command on one job.
pub(crate) struct Plan<'a> {
    pub(crate) command: &'a Command,
    pub(crate) job: v1::Job,
    /// The agent ends the command after this long without a word.
    pub(crate) grace: Duration,
    pub(crate) upload_size: u64,
}

impl Plan<'_> {
    /// A program that starts the command, in a folder and a unit called `name`.
    pub(crate) fn begin(&self, name: &str) -> String {
        let (command, share) = (self.command, Share::of(&self.job));
        let fetch = command.fetch.iter().map(|path| bytes(path.as_os_str().as_bytes()) + ",");
        let arguments = [
            ("name", format!("{name:?}")),
            ("script", bytes(&script(command, &self.job, name))),
            ("grace", self.grace.as_secs_f64().to_string()),
            ("cpu_millis", or_none(share.cpu_millis)),
            ("memory", or_none(share.memory)),
            ("timeout", or_none(command.timeout.map(|it| it.as_secs_f64()))),
            ("upload_size", self.upload_size.to_string()),
            ("fetch", format!("({})", String::from_iter(fetch))),
            ("is_container", if command.image.is_some() { "True" } else { "False" }.into()),
        ];
        let arguments = String::from_iter(arguments.map(|(key, value)| format!("{key}={value},")));
        program(&format!("from fleetfit_agent.plan import Plan\nlogin.begin(Plan({arguments}))"))
    }
}

/// A program that finds the command that was started under this name.
pub(crate) fn resume(name: &str) -> String {
    program(&format!("login.resume({name:?})"))
}

fn program(call: &str) -> String {
    let entry = |(name, source): &(&str, &str)| format!("{name:?}:{},", bytes(source.as_bytes()));
    let sources = String::from_iter(MODULES.iter().map(entry));
    format!("{LOADER}\nload({{{sources}}})\nfrom fleetfit_agent import login\n{call}")
}

/// As a literal of Python's.
fn bytes(text: &[u8]) -> String {
    format!("b'{}'", text.escape_ascii())
}

fn or_none(number: Option<impl ToString>) -> String {
    number.map_or("None".into(), |number| number.to_string())
}
