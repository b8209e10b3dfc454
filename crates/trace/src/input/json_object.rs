//! The keys of one JSON object. Nested ones become paths such as `resources.cpu`.

use std::borrow::Cow;
use std::fmt;

use fleetfit_core::Quoted;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::TraceError;

/// Objects nested deeper than this are not flattened, and are treated as a single value.
const DEPTH: usize = 8;

/// An object's top-level keys, each with its value as unparsed JSON.
pub(crate) struct Outline<'a>(Vec<(Cow<'a, str>, &'a str)>);

type Leaf<'a> = dyn FnMut(&str, &str) -> Result<(), TraceError> + 'a;

/// Calls `leaf` with each path and its value as text. Numbers stay text, because a float would lose microseconds.
pub(crate) fn flatten(json: &str, line: u64, leaf: &mut Leaf) -> Result<(), TraceError> {
    descend(json, line, &mut String::new(), 0, leaf)
}

fn descend(
    json: &str,
    line: u64,
    path: &mut String,
    depth: usize,
    leaf: &mut Leaf,
) -> Result<(), TraceError> {
    let parent = path.len();
    for (key, value) in Outline::of(json).map_err(|error| malformed(line, json, &error))?.0 {
        path.truncate(parent);
        path.push_str(&key);
        match value {
            _ if value.starts_with('{') && depth < DEPTH => {
                path.push('.');
                descend(value, line, path, depth + 1, leaf)
            }
            "null" => leaf(path, ""),
            _ => leaf(path, &unquote(value).map_err(|error| malformed(line, value, &error))?),
        }?;
    }
    Ok(())
}

impl<'a> Outline<'a> {
    pub(crate) fn of(json: &'a str) -> serde_json::Result<Self> {
        serde_json::Deserializer::from_str(json).deserialize_map(Entries)
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.raw(key).is_some()
    }

    pub(crate) fn has_any(&self, keys: &[&str]) -> bool {
        keys.iter().any(|key| self.has(key))
    }

    pub(crate) fn has_within(&self, key: &str, inner: &str) -> bool {
        self.raw(key).is_some_and(|json| Self::of(json).is_ok_and(|outline| outline.has(inner)))
    }

    pub(crate) fn text(&self, key: &str) -> Option<Cow<'a, str>> {
        unquote(self.raw(key)?).ok()
    }

    pub(crate) fn lists(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|(_, value)| value.starts_with('[')).map(|(key, _)| &**key)
    }

    fn raw(&self, key: &str) -> Option<&'a str> {
        self.0.iter().find(|(own, _)| own == key).map(|(_, value)| *value)
    }
}

fn unquote(json: &str) -> serde_json::Result<Cow<'_, str>> {
    match json.strip_prefix('"').and_then(|inside| inside.strip_suffix('"')) {
        Some(inside) if inside.contains('\\') => serde_json::from_str(json).map(Cow::Owned),
        inside => Ok(Cow::Borrowed(inside.unwrap_or(json))),
    }
}

/// The error for invalid JSON. `line` is the line of the file on which `json` begins.
pub(crate) fn malformed(line: u64, json: &str, error: &serde_json::Error) -> TraceError {
    let below = error.line().saturating_sub(1);
    let shown = Quoted(json.lines().nth(below).unwrap_or_default().trim());
    let at = error.column().max(1);
    let message = format!("{shown} is not sound JSON, at character {at}; mend or remove it");
    TraceError::at(line + below as u64, message)
}

struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Outline<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut entries = Vec::with_capacity(8);
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            entries.push((unquote(key.get()).map_err(serde::de::Error::custom)?, value.get()));
        }
        Ok(Outline(entries))
    }
}
