//! The *agent*: the Python package in `python/`, which fleetfit sends to a VM to run commands there. Here too are
//! the shell script that becomes a command, and the ssh that carries both. `fleetfit run` and tasks share
//! them. This is a part of fleetfit's insides, and may change in any release.

#[doc(hidden)]
pub mod program;
#[doc(hidden)]
pub mod script;
#[doc(hidden)]
pub mod ssh;
