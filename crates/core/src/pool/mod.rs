//! One pool: its VMs, its live jobs, and every decision about them.
//!
//! There are three kinds of code here, and each depends only on the kinds before it.
//!
//! 1. A *part* owns the data of one concern, such as the queue. Its fields are private, and it checks
//!    its own invariants.
//! 2. A *planner* is a function that reads a [`View`] of all the parts and returns a plan, such as a
//!    [`Choice`] of VM. It changes nothing. Planners share a folder with the part that they are about.
//! 3. [`Pool`], in `state`, holds the parts, and is the only code that changes them.

pub(crate) mod accounts;
pub(crate) mod jobs;
pub(crate) mod launch;
pub(crate) mod learning;
mod lifetime;
mod moves;
pub(crate) mod placement;
mod plain;
mod plan;
pub(crate) mod queue;
mod spec;
mod state;
mod status;
pub(crate) mod types;
pub(crate) mod upkeep;
mod view;
mod visits;
pub(crate) mod vms;

pub use plain::PlainPool;
pub(crate) use plan::{Choice, Chore, Offer, Prospect, Try};
pub use spec::{Headroom, HeadroomUnit, InvalidPool, Launching, PoolSpec, TypeRule};
pub(crate) use state::{Pool, PoolRecord};
pub use status::PoolStatus;
pub(crate) use view::View;
