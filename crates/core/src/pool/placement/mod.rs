//! Chooses where a job goes. There is no state here: these are all planners.

mod choose;
mod explain;
mod ready;

pub(crate) use choose::{choose, is_good};
pub(crate) use explain::explain;
pub use explain::{Explanation, Verdict};
pub(crate) use ready::{choose_on_terms, ready_room};
