//! A client for the fleetfit daemon: it places and holds jobs, submits tasks and claims game servers.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! # let mut flags = fleetfit_daemon::config::Flags::default();
//! # (flags.listen, flags.http_listen) = (Some("127.0.0.1:0".parse()?), Some("127.0.0.1:0".parse()?));
//! # flags.data_dir = Some(dir.path().into());
//! # let config = fleetfit_daemon::config::Config::load_with(&flags, std::iter::empty())?;
//! # let (server, handle) = fleetfit_daemon::Server::bind(config).await?;
//! # let address = server.address().to_string();
//! # let runtime = tokio::runtime::Handle::current();
//! # let daemon = std::thread::spawn(move || runtime.block_on(server.run()));
//! use std::time::Duration;
//!
//! let client = fleetfit_client::Client::new(&address)?;
//! let job = client.job("build").cpu(2).memory("4Gi").lease(Duration::from_secs(30)).await?;
//! println!("{}", job.address());
//! # assert_eq!(job.address(), "mock-1.invalid");
//! job.release().await?; // or drop it
//! # handle.stop();
//! # Ok(daemon.join().unwrap()?) }
//! ```
//!
//! A [`Client`] makes request ids, retries calls, fails over between replicas, renews leases and watches its jobs. It
//! does so on threads of its own, so a busy or blocked caller loses no lease, and any executor can await it.
//! [`Client::submit`] has an example of a task. For single calls, such as an operator's, see [`Options::connect`].

mod api;
mod book;
mod calls;
mod claim;
mod client;
mod connection;
mod drain;
mod entry;
mod error;
mod follow;
mod gather;
mod job;
mod keeper;
mod listing;
mod moving;
mod options;
mod own_thread;
mod record;
mod release;
mod renewer;
mod request;
mod retry;
mod shared;
mod task;
mod tracker;
mod vm;

pub use api::Api;
pub use claim::{ClaimRequest, Session};
pub use client::Client;
pub use connection::{Connection, Transport};
pub use drain::Drain;
pub use error::{Error, ErrorKind};
pub use fleetfit_proto::{current, full, message, v1};
pub use follow::Follower;
pub use job::Job;
pub use listing::JobListing;
pub use moving::Move;
pub use options::Options;
pub use request::JobRequest;
pub use task::{Task, TaskRequest, Updates};
