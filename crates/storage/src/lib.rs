//! The folders and buckets where tasks may read their inputs and write their outputs.
//!
//! [`Storage`] refuses every [`Url`] that the settings do not allow. It knows nothing of tasks or VMs, but can sign a
//! URL with which a VM transfers one object by itself.
//!
//! This crate is internal to fleetfit, and may change in any release.

mod bucket;
mod client;
mod error;
mod roots;
mod storage;
mod url;

#[doc(hidden)]
pub use {
    bucket::{Object, Parts},
    client::{Client, connect, describe},
    error::Error,
    roots::{NewFile, disk_room},
    storage::{Entry, MOST_FILES, Storage, Storages, Target},
    url::Url,
};
