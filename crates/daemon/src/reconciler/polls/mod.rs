//! The polling loops. Each asks the provider one question repeatedly, and every pool runs one of each.

pub(super) mod account;
pub(super) mod health;
pub(super) mod listings;
pub(super) mod notices;
pub(super) mod prices;
