//! Made-up workloads. The same arguments always give the same trace.

mod gaming;
mod peaks;
mod worst_cases;

use fleetfit_core::Resources;

use fleetfit_trace::Trace;
pub use gaming::{Gaming, GamingJob};
pub use peaks::Peaks;
pub use worst_cases::{against_best_fit, against_first_fit, against_next_fit};

/// A trace, and the VM that it was made for.
#[derive(Clone, Debug)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Workload {
    pub trace: Trace,
    pub capacity: Resources,
}
