//! The tasks that each pool has one of. They ask the provider one question, again and again.

pub(super) mod account;
pub(super) mod health;
pub(super) mod listings;
pub(super) mod notices;
pub(super) mod prices;
