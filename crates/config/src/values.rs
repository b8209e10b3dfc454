//! The kinds of value that settings have, each with errors that say what to write.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use config::{ConfigError, Value};
use fleetfit_core::{Price, Quoted, Resources, limits};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};

use crate::Problem;

/// Deserialises a value. On failure, the problem names the key at fault.
pub(crate) fn parse<T: DeserializeOwned>(value: Value) -> Result<T, Problem> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let key = error.path().to_string().escape_debug().collect::<String>();
        Problem::new(key.trim_start_matches('.'), describe(error.into_inner()))
    })
}

fn describe(error: ConfigError) -> String {
    match error {
        ConfigError::At { error, .. } => describe(*error),
        ConfigError::Type { unexpected, expected, .. } => {
            format!("must be {expected}, not {unexpected}")
        }
        ConfigError::NotFound(key) => {
            format!("needs the key {}", key.rsplit('.').next().unwrap_or(&key))
        }
        other => match other.to_string() {
            text if text.starts_with("unknown field") => {
                let known = text.split_once(", expected ").map_or("no keys", |(_, known)| known);
                format!("is an unknown key; expected {known}")
            }
            text if text.contains("does not have variant constructor") => {
                let value = text.rsplit(' ').next().unwrap_or_default();
                format!(
                    "is {}, which is not one of its choices; see the configuration reference",
                    Quoted(value)
                )
            }
            // The value is not quoted, because it might be a token that was written in place of its table.
            text if text.starts_with("invalid type") => {
                let expected = text.rsplit(", expected ").next().unwrap_or_default();
                format!(
                    "must be {}",
                    if expected.starts_with("struct") { "a table" } else { expected }
                )
            }
            text if text.starts_with("is ") => text,
            text => format!("is not valid: {text}"),
        },
    }
}

/// Reads any scalar as text and converts it. Text is the common form, because environment variables are always text.
fn convert<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    convert: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    let text = String::deserialize(deserializer)?;
    convert(text.trim()).map_err(|rule| D::Error::custom(format!("is {}; {rule}", Quoted(&text))))
}

pub(crate) struct Text<T>(pub(super) T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        convert(deserializer, |text| {
            text.parse().map(Self).map_err(|cause| format!("that is not valid: {cause}"))
        })
    }
}

/// A whole number of at least `LEAST`. The `config` crate's own parsing would round 1.5 to 2.
pub(crate) struct Count<const LEAST: u32>(pub(super) u32);

impl<'de, const LEAST: u32> Deserialize<'de> for Count<LEAST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        convert(deserializer, |text| {
            let count = text.parse().ok().filter(|count| *count >= LEAST);
            count
                .map(Self)
                .ok_or_else(|| format!("it must be a whole number from {LEAST} to {}", u32::MAX))
        })
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Span(pub(super) Duration);

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        convert(deserializer, |text| {
            let span =
                humantime::parse_duration(text).ok().filter(|span| *span <= limits::DURATION);
            let rule = r#"it must be a duration with a unit, such as "30s" or "1h 30m", of at most ten years"#;
            span.map(Self).ok_or_else(|| rule.into())
        })
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Money(pub(super) Price);

impl<'de> Deserialize<'de> for Money {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        convert(deserializer, |text| {
            let price = text.parse().ok().and_then(Price::per_hour);
            price
                .map(Self)
                .ok_or_else(|| "it must be a plain number from 0 to 1e9, such as 0.384".into())
        })
    }
}

/// A table of quantities.
#[derive(Default)]
pub(crate) struct Amounts(pub(super) Resources);

impl<'de> Deserialize<'de> for Amounts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let table = BTreeMap::<String, String>::deserialize(deserializer)?;
        Resources::parse(table).map(Self).map_err(D::Error::custom)
    }
}
