//! Reads the value in one cell. Every format shares these rules.

pub(crate) mod amount;
mod date;
pub(crate) mod number;
pub(crate) mod time;
