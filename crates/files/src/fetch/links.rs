//! Makes the symbolic links among fetched files.
//!
//! A fetch never makes a link that dangles, or that leads to a folder outside the fetched paths. Any such link at the
//! destination is therefore the user's own, and files can safely be written through it.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::keep::PREFIX;
use super::{Destination, Report};
use crate::paths::{is_under, link_target};

/// The longest chain of links that Linux follows.
const MOST_HOPS: usize = 40;

/// Creates the fetched links. Each is given as its path and the text of its target.
pub(super) fn make(to: &Destination, mut links: Vec<(PathBuf, PathBuf)>, report: &mut Report) {
    let (mut failures, mut made) = (Vec::new(), BTreeSet::new());
    // A link may lead to another that comes after it, so keep trying for as long as any succeeds.
    for _ in 0..MOST_HOPS {
        let tried = links.len();
        failures.clear();
        links.retain(|(name, text)| {
            let said = format!("{} links to {}", name.display(), text.display());
            let outcome = make_one(to, name, text, &report.kept, &made);
            if outcome.is_ok() {
                made.insert(name.clone());
            }
            match &outcome {
                Ok(Made::Plainly) => {}
                Ok(Made::ToOwnFile) => report
                    .notes
                    .push(format!("{said}, which was not fetched, but is on this machine too")),
                Err(cause) => failures.push(format!("{said}, and is left out: {cause}")),
            }
            outcome.is_err()
        });
        if links.len() == tried {
            break;
        }
    }
    report.problems.extend(failures);
    report.kept.extend(made);
}

/// Removes an old link such as `out/latest -> run1` when `out/latest` comes back as a real folder. Writing through the
/// link would overwrite the results in `out/run1`.
pub(super) fn make_way_for_folder(to: &Destination, name: &Path, report: &mut Report) {
    let path = PathBuf::from_iter(to.folder.join(name).components());
    if let Ok(text) = fs::read_link(&path)
        && link_target(name, &text).is_some_and(|target| is_under(&target, &to.wanted))
        && fs::remove_file(&path).is_ok()
    {
        let (name, text) = (name.display(), text.display());
        report.notes.push(format!("{name} was a link to {text}, and is now a folder"));
    }
}

enum Made {
    Plainly,
    ToOwnFile,
}

/// Creates one link. `files` and `links` are what this fetch has written so far. An older file that happens to have the
/// target's name does not count as fetched.
fn make_one(
    to: &Destination,
    name: &Path,
    text: &Path,
    files: &BTreeSet<PathBuf>,
    links: &BTreeSet<PathBuf>,
) -> io::Result<Made> {
    let path = to.folder.join(name);
    if fs::read_link(&path).is_ok_and(|old| old == text) {
        return Ok(Made::Plainly);
    }
    let folder = path.parent().unwrap_or(&path);
    fs::create_dir_all(folder)?;
    let real = fs::canonicalize(folder.join(text))
        .map_err(|_| io::Error::other("there is no such file here"))?;
    let fetched = link_target(name, text).filter(|it| files.contains(it) || is_under(it, links));
    let made = match fetched.and_then(|target| fs::canonicalize(to.folder.join(target)).ok()) {
        _ if fs::canonicalize(folder)?.join(path.file_name().unwrap_or_default()) == real => {
            return Err(io::Error::other("it would replace its own target"));
        }
        Some(target) if target == real => Made::Plainly,
        _ if real.is_dir() => {
            return Err(io::Error::other("that folder is outside the fetched paths"));
        }
        _ if text.is_relative() => return Err(io::Error::other("its target was not fetched")),
        _ => Made::ToOwnFile,
    };
    let new = tempfile::Builder::new()
        .prefix(PREFIX)
        .make_in(folder, |new| std::os::unix::fs::symlink(text, new))?;
    new.persist(&path).map(|()| made).map_err(|failure| failure.error)
}
