//! fleetfit's placement state machine.
//!
//! A command and the current time go into a [`Fleet`], and [`Event`]s come out. Stored state changes only when an event
//! is applied. The daemon, recovery and the simulator all run this code, which knows nothing of I/O, clocks, threads or
//! the wire format.
//!
//! ```
//! use fleetfit_core::{Epoch, Fleet, JobId, JobSpec, PoolSpec, Timestamp, VmType};
//!
//! let (mut fleet, now) = (Fleet::default(), Timestamp::from_secs(0));
//! fleet.begin("example", Epoch(1), now);
//! fleet.configure(&[PoolSpec::new("default", [VmType::new("large", "cpu=8".parse()?)])], now)?;
//! let mut vms = Vec::new();
//! for (id, demand) in [("a", "cpu=6"), ("b", "cpu=6"), ("c", "cpu=2")] {
//!     vms.push(fleet.place(JobSpec::new(JobId::new(id)?, demand.parse()?), now)?.vm.number);
//! }
//! assert_eq!(vms, [1, 2, 1]);
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```
//!
//! The types that derive `Serialize` are the stored format. Add a field only at the end of a struct
//! and with `#[serde(default)]`, and never rename a variant.

mod cost_bound;
mod costs;
mod doubt;
mod event;
mod fleet;
mod inconsistent;
pub mod index;
mod job;
pub mod limits;
mod money;
mod moving;
pub mod policy;
mod pool;
mod port_table;
mod ports;
mod quantity;
mod record;
mod refusal;
mod resources;
mod rule;
mod shadows;
mod shared;
mod stray;
mod team;
mod terms;
mod text;
mod time;
mod units;
mod vm;
mod vm_id;
mod vm_type;

pub use cost_bound::CostBound;
pub use costs::{CostQuery, CostRows, CostSettings, Costs, CostsBy, Period, Statement};
pub use doubt::{Cause, Doubt};
pub use event::{Change, Event, JobEvent, PoolChange, VmEvent};
#[doc(hidden)]
pub use fleet::Leases;
pub use fleet::{
    ADOPTIONS_LABEL, Fleet, HOLDER_LABEL, Item, Ownership, Released, Retention, Snapshot,
};
pub use inconsistent::Inconsistent;
pub use job::{Devices, Forecast, Group, Job, JobId, JobSpec, JobState, Rules};
pub use money::{Billing, Price};
pub use moving::{Consolidation, Move, MoveEvent};
pub use pool::accounts::Usage;
pub use pool::launch::Failure;
pub use pool::placement::{Explanation, Verdict};
pub use pool::{
    Headroom, HeadroomUnit, InvalidPool, Launching, PlainPool, PoolSpec, PoolStatus, TypeRule,
};
pub use ports::{Port, PortRange, Protocol};
pub use quantity::{Quantity, QuantityError};
pub use record::{Record, RecordKey};
pub use refusal::{Reason, Refusal};
pub use resources::{Resources, ResourcesError};
pub use rule::{Advice, Rule, Standing, Standings, Switch, TypeChoice};
pub use shadows::{PoolView, Shadows};
pub use stray::{Stray, StrayId, StrayKind};
pub use team::{TeamSpec, TeamStatus};
pub use terms::{Marks, Terms};
pub use text::{Labels, Name, Note, Quoted};
pub use time::{Timestamp, seconds};
pub use units::unit_warning;
pub use vm::{Attempt, Clearance, Launch, Vm, VmState, VmView};
pub use vm_id::{Epoch, VmId};
pub use vm_type::VmType;
