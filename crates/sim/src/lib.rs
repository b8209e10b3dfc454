//! fleetfit's workload generators and simulator.
//!
//! A simulation drives the daemon's own [`fleetfit_core::Fleet`] on the trace's clock, with a cloud that never fails.
//! Plain First Fit has a faster path, which gives the same result.
//!
//! ```
//! use fleetfit_core::{PoolSpec, VmType};
//! use fleetfit_sim::{Scenario, simulate, trace};
//!
//! let vm_type = VmType::new("large", "cpu=8".parse()?);
//! let options = trace::ReadOptions { capacities: vec![vm_type.usable()], ..Default::default() };
//! let jobs = trace::read("arrival,departure,cpu\n0,100,6\n10,60,6\n20,30,2\n".as_bytes(), &options)?;
//! let outcome = simulate(&jobs, &Scenario::new(PoolSpec::new("default", [vm_type])), |_, _| ())?;
//! assert_eq!((outcome.usage.vms_opened, outcome.usage.vm_seconds), (2, 150.0));
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

pub mod advice;
mod bounds;
pub mod generate;
mod guarantee;
mod jobs;
mod models;
mod optimum;
mod parallel;
mod plain;
pub mod report;
mod run;
mod scenario;
mod sizing;
mod timeline;
mod words;

pub use bounds::Bounds;
pub use fleetfit_trace as trace;
pub use guarantee::guarantee;
pub use optimum::optimum;
pub use run::simulate;
pub use scenario::{Outcome, Scenario, Switched, Waiting};
pub use sizing::Resizing;
