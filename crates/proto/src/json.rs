//! The API's messages as JSON.

use std::sync::LazyLock;

use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};

static TYPES: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(crate::DESCRIPTORS).expect("valid descriptors"));

/// Converts a message by protobuf's JSON mapping, with the field names of the .proto file, every field present, and
/// 64-bit integers as numbers. Returns `Null` if the message has a time that JSON cannot express.
///
/// # Panics
/// If `M` is not a message of this API.
pub fn to_json<M: prost::Name>(message: &M) -> serde_json::Value {
    let descriptor = TYPES.get_message_by_name(&M::full_name()).expect("a message of the API");
    let message = DynamicMessage::decode(descriptor, message.encode_to_vec().as_slice())
        .expect("it was just encoded");
    let options = SerializeOptions::new()
        .use_proto_field_name(true)
        .skip_default_fields(false)
        .stringify_64_bit_integers(false);
    let mut json =
        message.serialize_with_options(serde_json::value::Serializer, &options).unwrap_or_default();
    // Maps come out in a random order otherwise.
    json.sort_all_objects();
    json
}
