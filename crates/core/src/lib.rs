//! fleetfit's placement state machine.

pub mod limits;
mod quantity;
mod resources;
mod text;
mod time;

pub use quantity::{Quantity, QuantityError};
pub use resources::{Resources, ResourcesError};
pub use text::{Labels, Name, Quoted};
pub use time::Timestamp;
