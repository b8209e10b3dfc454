//! Tables for people and JSON for programs.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc;
use std::thread::JoinHandle;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Output {
    /// Print JSON instead of text for people
    #[arg(long)]
    pub(crate) json: bool,
}

impl Output {
    /// Prints a message of the API: as one line of JSON with `--json`, and otherwise as `text` formats it.
    pub(crate) fn print<M: prost::Name>(
        self,
        message: &M,
        text: impl FnOnce(&M) -> String,
    ) -> anyhow::Result<()> {
        Ok(say(if self.json {
            json_line(&fleetfit_proto::to_json(message))
        } else {
            text(message)
        })?)
    }
}

/// Prints a line to standard output. Unlike `println!`, this returns an error on a closed pipe and does not panic.
pub(crate) fn say(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{text}")
}

/// Creates the file at `path`, or returns standard output if there is no path.
pub(crate) fn create(path: Option<&Path>) -> anyhow::Result<Box<dyn Write>> {
    use anyhow::Context;
    let Some(path) = path else { return Ok(Box::new(io::stdout())) };
    Ok(Box::new(
        std::fs::File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
    ))
}

/// Quotes a path as it would be typed in a shell.
pub(crate) fn shell_word(path: &Path) -> String {
    let text = plain(&path.to_string_lossy());
    let is_bare = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if is_bare { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub(crate) fn notice(text: impl ToString) {
    _ = writeln!(io::stderr(), "note: {}", plain(&text.to_string()));
}

/// Prints notices on a separate thread, so that a stalled standard error cannot hold up the command. Dropping this
/// waits until all notices are printed.
pub(crate) struct Notes(Option<(mpsc::Sender<String>, JoinHandle<()>)>);

impl Notes {
    pub(crate) fn start() -> Self {
        let (sender, notes) = mpsc::channel();
        Self(Some((sender, std::thread::spawn(move || notes.into_iter().for_each(notice)))))
    }

    pub(crate) fn add(&self, text: &str) {
        self.0.iter().for_each(|(sender, _)| _ = sender.send(text.into()));
    }
}

impl Drop for Notes {
    fn drop(&mut self) {
        self.0.take().map(|(_, printer)| printer).map(JoinHandle::join);
    }
}

/// Serialises a value as one line of JSON, escaping every character that a terminal would obey. The escapes do not
/// change the parsed value.
pub(crate) fn json_line(value: &impl serde::Serialize) -> String {
    let json = serde_json::to_string(value).expect("our own types are valid JSON");
    let mut line = String::with_capacity(json.len());
    for c in json.chars() {
        match is_obeyed(c) {
            true => line += &format!("\\u{:04x}", u32::from(c)),
            false => line.push(c),
        }
    }
    line
}

/// Whether a terminal would act on `c`: it is a control character, breaks the line, or changes the direction of text.
fn is_obeyed(c: char) -> bool {
    let is_mark = matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}');
    c.is_control() || is_mark || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes what a terminal would obey, so that a user's text stays text.
pub(crate) fn plain(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for c in text.chars() {
        match is_obeyed(c) {
            true => plain.extend(c.escape_default()),
            false => plain.push(c),
        }
    }
    plain
}

/// Formats rows as a table. Columns that are empty in every row are left out.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let shown = (0..N).filter(|&at| rows.is_empty() || rows.iter().any(|row| !row[at].is_empty()));
    let shown: Vec<_> = shown.collect();
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(shown.iter().map(|&at| header[at]));
    table.add_rows(rows.iter().map(|row| shown.iter().map(|&at| plain(&row[at]))));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// As [`table`], for rows whose cells each come with their heading. `None` if there are no rows.
pub(crate) fn headed_table<const N: usize>(
    rows: impl IntoIterator<Item = [(&'static str, String); N]>,
) -> Option<String> {
    let mut rows = rows.into_iter().peekable();
    let header = rows.peek()?.each_ref().map(|(heading, _)| *heading);
    Some(table(header, rows.map(|row| row.map(|(_, cell)| cell))))
}

/// `JOB_STATE_WAITING` with the prefix `JOB_STATE_` becomes `waiting`.
pub(crate) fn word(name: &str, prefix: &str) -> String {
    name.trim_start_matches(prefix).to_lowercase().replace('_', " ")
}

pub(crate) fn pairs(map: &BTreeMap<String, String>) -> String {
    map.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(" ")
}

pub(crate) fn amount(text: &str) -> String {
    text.parse().map_or_else(|_| text.into(), fleetfit_core::Quantity::readable)
}

/// Formats a sum of money, with enough decimals that a small sum does not look like zero.
pub(crate) fn money(amount: f64) -> String {
    let decimals =
        if amount == 0.0 { 2.0 } else { (1.0 - amount.abs().log10().floor()).clamp(2.0, 9.0) };
    format!("{amount:.*}", decimals as usize)
}

pub(crate) fn amounts(resources: &BTreeMap<String, String>) -> String {
    pairs(&resources.iter().map(|(name, text)| (name.clone(), amount(text))).collect())
}

pub(crate) fn time(time: Option<prost_types::Timestamp>) -> Option<jiff::Timestamp> {
    jiff::Timestamp::new(time?.seconds, time?.nanos).ok()
}

/// Formats the time that has passed since `since`.
pub(crate) fn age(since: Option<prost_types::Timestamp>) -> String {
    span(time(since).map_or(0, |since| jiff::Timestamp::now().duration_since(since).as_secs()))
}

/// Formats the time that is left until `then`, or returns `None` if that moment has passed.
pub(crate) fn until(then: Option<prost_types::Timestamp>) -> Option<String> {
    let left = time(then)?.duration_since(jiff::Timestamp::now());
    left.is_positive().then(|| span(left.as_secs() + 1))
}

/// Formats a number of seconds in its two largest units, such as `3h20m`.
pub(crate) fn span(seconds: i64) -> String {
    match seconds.max(0) {
        s @ ..60 => format!("{s}s"),
        s @ ..3600 => format!("{}m{}s", s / 60, s % 60),
        s @ ..86_400 => format!("{}h{}m", s / 3600, s / 60 % 60),
        s => format!("{}d{}h", s / 86_400, s / 3600 % 24),
    }
}

/// A bar on standard error, drawn only on a terminal and cleared when dropped.
pub(crate) fn progress(message: impl Into<String>, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% ({eta} left)");
    let bar = ProgressBar::new(total).with_style(style.expect("a valid template"));
    bar.with_message(message.into()).with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    #[test]
    fn json_has_nothing_that_a_terminal_would_obey_and_reads_back_the_same() {
        let text = "a\u{1b}\u{7f}\u{9b}\u{200f}\u{202e}\u{2066}é";
        let line = super::json_line(&text);
        assert_eq!(line, r#""a\u001b\u007f\u009b\u200f\u202e\u2066é""#);
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), text);
    }
}
