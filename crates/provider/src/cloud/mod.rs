//! What the clouds' providers have in common.

mod denial;
mod failure;
mod http;
pub(crate) mod labels;
mod settings;
mod user_data;

pub(crate) use self::http::{Http, parse, url};
pub(crate) use denial::Denial;
pub(crate) use failure::{Failure, without_secrets};
pub use settings::{AddressKind, Size, TypeSettings, UserData};
pub(crate) use settings::{check_endpoint, check_names, instance_type};
pub(crate) use user_data::Boot;

/// The items of a JSON array. Any other value has none, since clouds leave out lists that are empty.
pub(crate) fn list(value: &serde_json::Value) -> impl Iterator<Item = &serde_json::Value> + Clone {
    value.as_array().into_iter().flatten()
}
