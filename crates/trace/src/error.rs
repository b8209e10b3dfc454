//! Why a trace cannot be read.

use std::fmt;

use fleetfit_core::Quoted;

/// Why a trace cannot be read. It says where the problem is, what it is and what to do. The caller adds
/// the file's name.
#[derive(Debug, thiserror::Error)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct TraceError {
    /// The line number, counting from 1. `None` if the problem is with the options or the file as a whole.
    pub line: Option<u64>,
    /// The header of the column, as the file spells it.
    pub column: Option<String>,
    pub message: String,
}

/// Why a value is refused, worded to follow the value in a sentence, as in "is not a number".
pub(crate) type Cause = &'static str;

impl TraceError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { line: None, column: None, message: message.into() }
    }

    pub(crate) fn at(line: u64, message: impl Into<String>) -> Self {
        Self { line: Some(line), ..Self::new(message) }
    }

    #[cold]
    pub(crate) fn value(line: u64, column: &str, value: &str, cause: impl fmt::Display) -> Self {
        Self { column: Some(column.into()), ..Self::at(line, format!("{} {cause}", Quoted(value))) }
    }
}

impl fmt::Display for TraceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.line, &self.column) {
            (Some(line), Some(column)) => write!(f, "line {line}, column {}: ", Quoted(column))?,
            (Some(line), None) => write!(f, "line {line}: ")?,
            (None, _) => {}
        }
        f.write_str(&self.message)
    }
}

/// Quotes the first few of a user's names, so that a wide file cannot flood a message.
pub(crate) fn list<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    let mut names = names.into_iter();
    let (mut shown, mut bytes) = (Vec::new(), 0);
    while let Some(name) = (bytes < 160).then(|| names.next()).flatten() {
        let quoted = Quoted(name.as_ref()).to_string();
        bytes += quoted.len() + 2;
        shown.push(quoted);
    }
    match names.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
