//! Runs a command on the VM of a job, over the system's ssh, or through the daemon for a `local` pool.
//!
//! Each connection carries the agent, a Python package, to the VM, where it starts the command and
//! stays to supervise it. Every stream is numbered by the byte and kept until it is acknowledged, so
//! a new connection goes on where the last one broke. If the agent hears nothing for half the job's
//! lease, it ends the command: the room is then never given away with something still running in it.
//!
//! ```
//! let mut command = fleetfit_run::Command::default();
//! command.arguments = vec!["make".into(), "test".into()];
//! command.fetch = vec!["../outside".into()];
//! // Whatever can be checked is checked before a job is placed. Then: `run.on(&client, &job, ...)`.
//! let error = fleetfit_run::Run::prepare(command, Default::default(), std::io::empty()).err().unwrap();
//! assert!(error.to_string().contains("within the job's directory"));
//! ```

mod agent;
mod command;
mod door;
mod error;
mod frame;
mod knock;
mod link;
mod login;
mod run;
mod seat;
mod session;
mod stop;
mod streams;
mod verdict;
mod visit;

pub use command::{Command, End};
pub use error::{Error, ErrorKind};
pub use login::{Login, Route};
pub use run::Run;
#[doc(hidden)]
pub use visit::Visit;
