//! The core, through its public commands.
#![allow(clippy::unwrap_used)]

mod bench;
mod first_fit;
mod recovery;
mod requests;
