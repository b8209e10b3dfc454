//! Reads a directory in format version 1: a sled database that was kept open, and a log of two halves.

use std::cell::Cell;
use std::fs;
use std::io::{self, ErrorKind};
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Once;

use super::directory::{Directory, remove, sync_directory};
use super::tree::{EVERY_KEY, Tree};
use super::view::View;
use super::{generation, log};
use crate::{Error, Result};

pub(super) const SLED: &str = "sled";
pub(super) const LOG: &str = "log";
/// The copy of its database that is opened.
pub(super) const SCRATCH: &str = "v1-scratch";
const HALVES: [usize; 2] = [0, 2 << 20];

thread_local! {
    static EXPECTS_PANIC: Cell<bool> = const { Cell::new(false) };
}

/// Leaves the files as they are, so that the release that made them can still open them.
pub(super) fn read(directory: &Directory) -> Result<View> {
    let scratch = directory.home().join(SCRATCH);
    generation::copy(&directory.path().join(SLED), &scratch)?;
    // These files have no checksums, and a power cut may have ruined them.
    let (tree, writes) = without_panic(|| {
        let tree = Tree::open(scratch)?;
        tree.entries(&EVERY_KEY).try_for_each(|entry| entry.map(drop))?;
        tree.writes().map(|writes| (tree, writes))
    })?;
    let mut logged = match log::read(&directory.path().join(LOG), &HALVES) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Vec::new(),
        logged => logged?,
    };
    logged.sort_by_key(|(number, ..)| *number);
    let mut view = View::on(tree, writes);
    for (number, _, write) in logged {
        if Some(number) == view.writes().checked_add(1) {
            view.record(write);
        }
    }
    Ok(view)
}

/// Only those that it made: someone may have put a copy beside them before the upgrade.
pub(super) fn remove_files(data_dir: &Path) -> io::Result<()> {
    let folder = data_dir.join(SLED);
    let is_snapshot = |name: &str| {
        let number = name.strip_prefix("snap.").map(|rest| rest.trim_end_matches(".generating"));
        number.is_some_and(|number| {
            number.len() == 16 && number.bytes().all(|it| it.is_ascii_hexdigit())
        })
    };
    for entry in fs::read_dir(&folder).into_iter().flatten() {
        let name = entry?.file_name();
        if name
            .to_str()
            .is_some_and(|name| matches!(name, "conf" | "db" | "blobs") || is_snapshot(name))
        {
            remove(&folder.join(name))?;
        }
    }
    if fs::remove_dir(&folder).is_err() && folder.exists() {
        sync_directory(&folder)?;
    }
    remove(&data_dir.join(LOG))
}

/// The process's own hook would print a backtrace, or abort, before the panic could be caught.
fn without_panic<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    static WRAP: Once = Once::new();
    WRAP.call_once(|| {
        let hook = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !EXPECTS_PANIC.get() {
                hook(panic);
            }
        }));
    });
    EXPECTS_PANIC.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(read));
    EXPECTS_PANIC.set(false);
    outcome.unwrap_or_else(|_| Err(Error::Damaged("sled cannot make sense of its files".into())))
}
