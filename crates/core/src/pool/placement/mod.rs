//! Chooses where a job goes. There is no state here: these are all planners.

mod choose;
mod explain;

pub(crate) use choose::{choose, choose_in_turn, is_good};
pub(crate) use explain::explain;
pub use explain::{Explanation, Verdict};
