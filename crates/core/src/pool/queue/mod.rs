//! Jobs that cannot run yet.
//!
//! A *queued* job has no VM, because the pool or its team is at a limit. Any other *waiting* job has been given a
//! VM that is still starting. It is *stranded* if that VM has closed and the limits allow no other.

mod demands;
mod held;
pub(crate) mod limits;
mod line;
mod passing;
pub(crate) mod serve;
mod turns;
mod waiting;
pub(crate) mod why;

pub(crate) use demands::kind;
pub(crate) use held::TeamLimit;
pub(crate) use line::{Position, Queue};
pub(crate) use waiting::Waiting;
