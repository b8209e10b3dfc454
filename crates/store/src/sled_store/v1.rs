//! Reads a directory in format version 1: a sled database that was kept open, and a log of two halves.

use std::cell::Cell;
use std::io::ErrorKind;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use super::directory::Directory;
use super::files::{V1_LOG, V1_SCRATCH, V1_SLED};
use super::tree::{EVERY_KEY, Tree};
use super::view::View;
use super::{generation, log};
use crate::{Error, Result};

const HALVES: [usize; 2] = [0, 2 << 20];

thread_local! {
    static EXPECTS_PANIC: Cell<bool> = const { Cell::new(false) };
}

/// Reads the store from a scratch copy. The original files are untouched, so the release that made them can still open
/// them.
pub(super) fn read(directory: &Directory) -> Result<View> {
    let scratch = directory.home().join(V1_SCRATCH);
    generation::copy(&directory.path().join(V1_SLED), &scratch)?;
    // These files have no checksums, and a power cut may have ruined them.
    let (tree, writes) = without_panic(|| {
        let tree = Tree::open(scratch)?;
        tree.entries(&EVERY_KEY).try_for_each(|entry| entry.map(drop))?;
        tree.writes().map(|writes| (tree, writes))
    })?;
    let mut logged = match log::read(&directory.path().join(V1_LOG), &HALVES) {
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

/// Runs `read`, and turns a panic in sled into an error. The process's panic hook is silenced meanwhile, since it would
/// print a backtrace, or abort, before the panic could be caught.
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
