//! A program written against every release. It builds their structs whole, matches their enums whole,
//! and takes their functions by their exact types. If it stops compiling, a user's program would too.
//!
//! Never edit a release's file to make it compile. Undo the break instead; see docs/reference/compatibility.md.
//! It catches what `cargo-semver-checks` cannot see: a changed type, and a lost re-export of another crate.
#![allow(clippy::type_complexity, clippy::init_numbered_fields)]

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fleetfit_core::*;
use fleetfit_proto::{full, v1};

/// Stands in for a value of any type. Nothing here is ever run, so it is never called.
fn any<T>() -> T {
    unreachable!()
}

/// The struct can be built from exactly these fields.
macro_rules! builds {
    ($($name:ident)::+ { $($field:tt: $kind:ty),* }) => {
        const _: fn() = || _ = $($name)::+ { $($field: any::<$kind>()),* };
    };
}

/// The struct has at least these fields.
macro_rules! reads {
    ($name:ty { $($field:tt: $kind:ty),* }) => {
        const _: fn(&$name) = |value| { $(let _: &$kind = &value.$field;)* };
    };
}

/// The enum has exactly these variants, and each has exactly these fields.
macro_rules! matches_all {
    ($($name:ident)::+ { $($variant:ident $({ $($field:tt: $kind:ty),* })?),* }) => {
        const _: fn() = || {
            use $($name)::+ as Enum;
            match any::<Enum>() {
                $(Enum::$variant { .. } => _ = Enum::$variant { $($($field: any::<$kind>()),*)? }),*
            }
        };
    };
}

/// The function has this type.
macro_rules! calls {
    ($($name:ident)::+: $signature:ty) => {
        const _: $signature = $($name)::+;
    };
}

/// Something can be imported by this path.
macro_rules! names {
    ($($name:ident)::+) => {
        const _: () = {
            #[allow(unused_imports, clippy::single_component_path_imports)]
            use $($name)::+ as _;
        };
    };
}

#[rustfmt::skip]
mod release_2cf46a9;
#[rustfmt::skip]
mod release_cac5a28;
