//! fleetfit's placement state machine.
//!
//! A command and a time go into a [`Fleet`], [`Event`]s come out, and only applying an event changes
//! what is stored. The daemon, recovery and the simulator all run this code. It knows nothing of
//! I/O, clocks, threads or the wire format.
//!
//! The types that derive `Serialize` are the stored format. Add a field only at the end of a struct
//! and with `#[serde(default)]`, and never rename a variant.

mod doubt;
mod event;
mod fleet;
pub mod index;
mod job;
pub mod limits;
mod money;
pub mod policy;
mod pool;
mod quantity;
mod refusal;
mod resources;
mod stray;
mod text;
mod time;
mod units;
mod vm;
mod vm_type;

pub use doubt::{Cause, Doubt};
pub use event::{Change, Event, JobEvent, PoolChange, VmEvent};
pub use fleet::{Fleet, Inconsistent, Item, Ownership, Released, Retention, Snapshot};
pub use job::{Devices, Forecast, Group, Job, JobId, JobSpec, JobState, Rules};
pub use money::{Billing, Price};
pub use pool::{
    Explanation, Failure, Headroom, InvalidPool, Launching, PoolSpec, PoolStatus, TypeRule, Usage,
    Verdict,
};
pub use quantity::{Quantity, QuantityError};
pub use refusal::{Reason, Refusal};
pub use resources::{Resources, ResourcesError};
pub use stray::{Stray, StrayId, StrayKind};
pub use text::{Labels, Name, Note, Quoted};
pub use time::{Timestamp, seconds};
pub use units::unit_warning;
pub use vm::{Attempt, Clearance, Epoch, Launch, Vm, VmId, VmState, VmView};
pub use vm_type::VmType;
