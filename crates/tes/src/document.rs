//! A task's JSON document, as TES defines it. Every field is optional here, because workflow engines send `null` for
//! the fields that they leave out.

use std::collections::BTreeMap;

use fleetfit_core::Quoted;
use serde::de::{Error as _, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::Error;
use crate::error::Result;

/// Fields that the server sets. They cause no warning, because a client that submits a task again may send them back.
const READ_ONLY: [&str; 4] = ["id", "state", "logs", "creation_time"];
const MOST_WARNINGS: usize = 20;

pub(crate) type Texts = BTreeMap<String, String>;
type Unknown = BTreeMap<String, IgnoredAny>;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Document {
    pub(crate) name: Option<String>,
    pub(crate) description: Option<String>,
    pub(crate) inputs: Option<Vec<Input>>,
    pub(crate) outputs: Option<Vec<Output>>,
    pub(crate) resources: Option<Resources>,
    pub(crate) executors: Option<Vec<Executor>>,
    pub(crate) volumes: Option<Vec<String>>,
    #[serde(deserialize_with = "texts")]
    pub(crate) tags: Option<Texts>,
    #[serde(flatten, skip_serializing)]
    unknown: Unknown,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Input {
    pub(crate) name: Option<String>,
    pub(crate) description: Option<String>,
    pub(crate) url: Option<String>,
    pub(crate) path: Option<String>,
    pub(crate) r#type: Option<FileType>,
    pub(crate) content: Option<String>,
    pub(crate) streamable: Option<bool>,
    #[serde(flatten, skip_serializing)]
    unknown: Unknown,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Output {
    pub(crate) name: Option<String>,
    pub(crate) description: Option<String>,
    pub(crate) url: Option<String>,
    pub(crate) path: Option<String>,
    pub(crate) path_prefix: Option<String>,
    pub(crate) r#type: Option<FileType>,
    #[serde(flatten, skip_serializing)]
    unknown: Unknown,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Resources {
    #[serde(deserialize_with = "whole_number")]
    pub(crate) cpu_cores: Option<u32>,
    pub(crate) preemptible: Option<bool>,
    pub(crate) ram_gb: Option<f64>,
    pub(crate) disk_gb: Option<f64>,
    pub(crate) zones: Option<Vec<String>>,
    #[serde(deserialize_with = "texts")]
    pub(crate) backend_parameters: Option<Texts>,
    pub(crate) backend_parameters_strict: Option<bool>,
    #[serde(flatten, skip_serializing)]
    unknown: Unknown,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Executor {
    pub(crate) image: Option<String>,
    pub(crate) command: Option<Vec<String>>,
    pub(crate) workdir: Option<String>,
    pub(crate) stdin: Option<String>,
    pub(crate) stdout: Option<String>,
    pub(crate) stderr: Option<String>,
    #[serde(deserialize_with = "texts")]
    pub(crate) env: Option<Texts>,
    pub(crate) ignore_error: Option<bool>,
    #[serde(flatten, skip_serializing)]
    unknown: Unknown,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum FileType {
    File,
    Directory,
}

/// The TES data that is stored with a task, as JSON. Inputs have no `content` here, since the workspace holds it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Kept {
    pub(crate) document: Document,
    /// A warning for each thing that the document asked for and that has no effect. They appear in the system logs.
    pub(crate) warnings: Vec<String>,
}

impl Kept {
    /// Parses the body of a request to create a task.
    pub(crate) fn parse(body: &[u8]) -> Result<Self> {
        let body = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body);
        let mut reader = serde_json::Deserializer::from_slice(body);
        let document: Document =
            serde_path_to_error::deserialize(&mut reader).map_err(|error| {
                let (field, cause) = (error.path().to_string(), error.inner().to_string());
                let field = if error.inner().is_data() && field != "." {
                    &field
                } else {
                    "the body is no task in JSON"
                };
                Error::in_field(field, &cause[..cause.floor_char_boundary(300)])
            })?;
        reader.end().map_err(|cause| Error::in_field("the body must be one task", cause))?;
        let unknown = document.unknown_fields().take(MOST_WARNINGS);
        let warnings = unknown
            .map(|field| format!("the field {} is not in TES 1.1, and was ignored", Quoted(&field)))
            .collect();
        Ok(Self { document, warnings })
    }

    pub(crate) fn read(text: &str) -> Self {
        serde_json::from_str(text).unwrap_or_default()
    }
}

impl Document {
    fn unknown_fields(&self) -> impl Iterator<Item = String> {
        fn within<'a, T>(
            list: &'a str,
            items: &'a Option<Vec<T>>,
            of: fn(&T) -> &Unknown,
        ) -> impl Iterator<Item = String> {
            let items = items.iter().flatten().enumerate();
            items.flat_map(move |(at, it)| {
                of(it).keys().map(move |key| format!("{list}[{at}].{key}"))
            })
        }
        let own = self.unknown.keys().filter(|key| !READ_ONLY.contains(&key.as_str())).cloned();
        own.chain(
            self.resources
                .iter()
                .flat_map(|it| it.unknown.keys())
                .map(|key| format!("resources.{key}")),
        )
        .chain(within("inputs", &self.inputs, |it| &it.unknown))
        .chain(within("outputs", &self.outputs, |it| &it.unknown))
        .chain(within("executors", &self.executors, |it| &it.unknown))
    }
}

/// Converts a value to JSON and removes every `null` member, since the spec allows none in a reply.
pub(crate) fn to_json(value: &impl Serialize) -> Value {
    fn drop_nulls(value: &mut Value) {
        match value {
            Value::Object(members) => {
                members.retain(|_, it| !it.is_null());
                members.values_mut().for_each(drop_nulls);
            }
            Value::Array(items) => items.iter_mut().for_each(drop_nulls),
            _ => {}
        }
    }
    let mut json = serde_json::to_value(value).expect("it has only text for keys");
    drop_nulls(&mut json);
    json
}

/// Reads a map of strings, and leaves out each key whose value is `null`. Cromwell sends such a tag.
fn texts<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Texts>, D::Error> {
    let given = Option::<BTreeMap<String, Option<String>>>::deserialize(from)?;
    Ok(given.map(|map| map.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()))
}

/// Reads a whole number that may be written as `2`, `2.0` or `"2"`. Clients generated from protobuf send text.
fn whole_number<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u32>, D::Error> {
    let Some(given) = Option::<Value>::deserialize(from)? else { return Ok(None) };
    let number = given.as_f64().or_else(|| given.as_str()?.parse().ok());
    let whole = number.filter(|it| f64::from(*it as u32) == *it).map(|it| it as u32);
    whole.map(Some).ok_or_else(|| D::Error::custom("must be a whole number that is not negative"))
}
