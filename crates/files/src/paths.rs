//! Paths within a job's directory. These functions look only at the text of a path, never at the file system.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use crate::Error;

/// Normalises a relative path. `None` if it is absolute or contains `..`. The path `.` gives an empty path.
pub(crate) fn within(path: &Path) -> Option<PathBuf> {
    let parts = path.components().filter(|part| *part != Component::CurDir);
    parts.map(|part| matches!(part, Component::Normal(_)).then_some(part)).collect()
}

/// The plain form of a path to fetch, such as `out` for `./out/`.
pub fn to_fetch(path: &Path) -> Result<PathBuf, Error> {
    within(path).ok_or_else(|| {
        let remedy = "give a relative path within the job's directory";
        Error::other(format!("cannot fetch {}; {remedy}", path.display()))
    })
}

/// The path that a link leads to, such as `a/c` for a link `a/b/link` to `../c`. `None` if the target leaves the
/// directory, or has `..` after a name, because that name could be another link.
pub(crate) fn link_target(link: &Path, text: &Path) -> Option<PathBuf> {
    let (mut folder, mut rest) = (link.parent()?, text.strip_prefix(".").unwrap_or(text));
    while let Ok(after) = rest.strip_prefix("..") {
        (folder, rest) = (folder.parent()?, after);
    }
    within(&folder.join(rest))
}

/// Whether `name` is one of the `roots`, or is under one.
pub(crate) fn is_under(name: &Path, roots: &BTreeSet<PathBuf>) -> bool {
    name.ancestors().any(|it| roots.contains(it))
}

/// Joins the first ten sentences into one note, and says how many more there are.
pub fn first_few(sentences: &[String]) -> String {
    const MOST: usize = 10;
    let more = sentences.len().saturating_sub(MOST);
    let more = if more > 0 { format!("; and {more} more") } else { String::new() };
    sentences[..sentences.len().min(MOST)].join("; ") + &more
}
