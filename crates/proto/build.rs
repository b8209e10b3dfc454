//! Compiles the API with protox, so that a build needs no protoc.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

use prost_types::{FileDescriptorProto, FileDescriptorSet};

/// Fields that were added to requests which released programs build whole. `v1` leaves them out, so
/// that those programs still compile, and `full` has them.
const ONLY_IN_FULL: &[(&str, &str)] = &[
    ("PlaceRequest", "queue"),
    ("PlaceRequest", "priority"),
    ("PlaceRequest", "movable"),
    ("ReleaseRequest", "vm_fault"),
    ("ReleaseRequest", "request_id"),
    ("ListJobsRequest", "labels"),
    ("WatchRequest", "labels"),
];
/// Likewise the calls that were added to services which released programs may implement.
const CALLS_ONLY_IN_FULL: &[&str] = &["AnswerMove", "GrantLogin", "LiftHold"];
/// The messages that have such fields, or hold one that does.
const FULL_MESSAGES: &[&str] = &[
    "PlaceRequest",
    "ExplainPlaceRequest",
    "ReleaseRequest",
    "Operation",
    "BatchRequest",
    "ListJobsRequest",
    "WatchRequest",
];

fn main() -> Result<(), Box<dyn Error>> {
    // That is a link to the repository's folder, which a package then holds a copy of.
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let full = protox::compile(["fleetfit/v1/fleetfit.proto"], ["proto"])?;
    fs::write(out.join("descriptors.bin"), prost::Message::encode_to_vec(&full))?;

    let mut v1 = full.clone();
    for message in &mut own(&mut v1).message_type {
        let name = message.name().to_owned();
        message.field.retain(|field| !ONLY_IN_FULL.contains(&(&name, field.name())));
    }
    for service in &mut own(&mut v1).service {
        service.method.retain(|method| !CALLS_ONLY_IN_FULL.contains(&method.name()));
    }
    generate(v1, &out, "v1", &[])?;
    generate(full, &out.join("full"), "full", FULL_MESSAGES)
}

fn own(files: &mut FileDescriptorSet) -> &mut FileDescriptorProto {
    files.file.last_mut().expect("a file comes after its imports")
}

/// Writes the messages and clients of `module`, and its servers. If `only` names any messages, the
/// rest are those of `v1`.
fn generate(
    mut files: FileDescriptorSet,
    out: &Path,
    module: &str,
    only: &[&str],
) -> Result<(), Box<dyn Error>> {
    fs::create_dir_all(out.join("server"))?;
    let mut clients = tonic_prost_build::configure().build_server(false).out_dir(out);
    let mut servers =
        tonic_prost_build::configure().build_client(false).out_dir(out.join("server"));
    if module == "full" {
        servers = servers.codec_path("crate::encoded::SmallBuffers");
    }
    let file = own(&mut files);
    let messages = file.message_type.iter().map(|message| message.name());
    for name in messages.chain(file.enum_type.iter().map(|kind| kind.name())) {
        let home = if only.is_empty() || only.contains(&name) { module } else { "v1" };
        let (proto, rust) = (format!(".fleetfit.v1.{name}"), format!("crate::{home}::{name}"));
        if home != module {
            clients = clients.extern_path(&proto, &rust);
        }
        // Watch and Batch send parts that are already encoded, and the daemon whole replies.
        servers = match name {
            "PlaceResponse" | "ReleaseResponse" | "BatchResponse" if module == "full" => {
                servers.extern_path(proto, "crate::full::server::Encoded")
            }
            "WatchResponse" | "BatchResponse" => {
                servers.extern_path(proto, format!("crate::server::Encoded{name}"))
            }
            // And the daemon reads a batch only once it has room for it.
            "BatchRequest" if module == "full" => {
                servers.extern_path(proto, "crate::server::EncodedBatchRequest")
            }
            _ => servers.extern_path(proto, rust),
        };
    }
    let mut messages = tonic_prost_build::Config::new();
    messages.enable_type_names().btree_map(["."]);
    clients.compile_fds_with_config(files.clone(), messages)?;
    Ok(servers.compile_fds(files)?)
}
