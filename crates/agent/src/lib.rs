//! The *agent* is the Python package in `python/`, which fleetfit sends to a VM to run commands there. This crate also
//! builds the shell script that starts a command, and the ssh call that carries both to the VM. `fleetfit run` and
//! tasks share all of these. The crate is internal to fleetfit, and may change in any release.

#[doc(hidden)]
pub mod program;
#[doc(hidden)]
pub mod script;
#[doc(hidden)]
pub mod ssh;
