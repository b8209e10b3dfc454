//! Escapes ids and classes as they are written, so that a spreadsheet or a terminal treats them as plain text. The
//! reader undoes the escaping.

use std::borrow::Cow;

use crate::input::record::{Record, is_total};

/// The prefix of text that contains escapes such as `\u{1b}`.
const ESCAPED: &str = "'\\";

pub(crate) fn add(text: &str) -> Cow<'_, str> {
    let is_obeyed =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if text.contains(is_obeyed) || text.starts_with(ESCAPED) {
        let escape = |c: char| {
            if is_obeyed(c) || c == '\\' { c.escape_unicode().to_string() } else { c.into() }
        };
        format!("{ESCAPED}{}", text.chars().map(escape).collect::<String>()).into()
    } else if needs_apostrophe(text) {
        format!("'{text}").into()
    } else {
        text.into()
    }
}

#[inline]
pub(crate) fn remove(record: &mut Record, column: usize) {
    let Some(rest) = record.get(column).and_then(|text| text.strip_prefix('\'')) else { return };
    let plain = match rest.strip_prefix('\\') {
        Some(escaped) => unescape(escaped),
        None => needs_apostrophe(rest).then(|| rest.into()),
    };
    plain.into_iter().for_each(|plain| record.set(column, plain));
}

/// Whether a spreadsheet could take the text for a formula, or our reader could take it for a row of totals. Such text
/// gets an apostrophe even if it already starts with one, so that the reader can always remove exactly one.
fn needs_apostrophe(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(['=', '+', '-', '@', '\t', '\r']) || is_total(text)
}

fn unescape(text: &str) -> Option<String> {
    let mut parts = text.split("\\u{");
    let mut plain = String::from(parts.next()?);
    for part in parts {
        let (code, rest) = part.split_once('}')?;
        plain.push(char::from_u32(u32::from_str_radix(code, 16).ok()?)?);
        plain.push_str(rest);
    }
    Some(plain)
}
