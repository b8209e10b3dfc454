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
