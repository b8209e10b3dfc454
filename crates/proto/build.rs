//! Compiles the API with protox, so that a build needs no protoc.
//!
//! `proto/` is the API as it is today, and gives the module `current`. `released/` is a copy that never
//! changes, and gives the modules `v1` and `full`, whose structs programs may build whole.

use std::error::Error;
use std::{env, fs};

use prost_types::{FileDescriptorProto, FileDescriptorSet};

/// The fields and calls that `full` has and `v1` lacks.
const ONLY_IN_FULL: &[&str] = &[
    "PlaceRequest.queue",
    "PlaceRequest.priority",
    "PlaceRequest.movable",
    "ReleaseRequest.vm_fault",
    "ReleaseRequest.request_id",
    "ListJobsRequest.labels",
    "WatchRequest.labels",
    "AnswerMove",
    "GrantLogin",
    "LiftHold",
];
/// The messages that have a field of `ONLY_IN_FULL`, or contain a message that does. `full` takes every other message
/// from `v1`.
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
    // `proto` is a symbolic link to the repository's folder. A published package holds a copy of that folder.
    println!("cargo::rerun-if-changed=proto\ncargo::rerun-if-changed=released");
    let files = ["fleetfit", "servers", "tasks"].map(|name| format!("fleetfit/v1/{name}.proto"));
    let current = protox::compile(files, ["proto"])?;
    fs::write(env::var("OUT_DIR")? + "/descriptors.bin", prost::Message::encode_to_vec(&current))?;
    generate(current, "current")?;

    let mut released = protox::compile(["fleetfit/v1/fleetfit.proto"], ["released"])?;
    generate(released.clone(), "full")?;
    for message in &mut own(&mut released).message_type {
        let name = message.name().to_owned();
        message.field.retain(|it| !ONLY_IN_FULL.contains(&&*format!("{name}.{}", it.name())));
    }
    for service in &mut own(&mut released).service {
        service.method.retain(|method| !ONLY_IN_FULL.contains(&method.name()));
    }
    generate(released, "v1")
}

fn own(files: &mut FileDescriptorSet) -> &mut FileDescriptorProto {
    files.file.last_mut().expect("a file comes after its imports")
}

/// Writes the messages and clients of one module, and beside them its servers.
fn generate(files: FileDescriptorSet, module: &str) -> Result<(), Box<dyn Error>> {
    let out = format!("{}/{module}", env::var("OUT_DIR")?);
    fs::create_dir_all(format!("{out}/server"))?;
    let mut clients = tonic_prost_build::configure().build_server(false).out_dir(&out);
    let mut servers =
        tonic_prost_build::configure().build_client(false).out_dir(format!("{out}/server"));
    if module != "v1" {
        servers = servers.codec_path("crate::encoded::SmallBuffers");
    }
    let ours = || files.file.iter().filter(|file| file.package() == "fleetfit.v1");
    let messages = ours().flat_map(|file| &file.message_type).map(|message| message.name());
    for name in messages.chain(ours().flat_map(|file| &file.enum_type).map(|kind| kind.name())) {
        let home = if module == "full" && !FULL_MESSAGES.contains(&name) { "v1" } else { module };
        let (proto, rust) = (format!(".fleetfit.v1.{name}"), format!("crate::{home}::{name}"));
        if home != module {
            clients = clients.extern_path(&proto, &rust);
        }
        // Servers handle some messages in their encoded form. An event is then encoded once for all
        // watchers, and a batch is decoded only once there is room for it.
        let served = match (module, name) {
            (_, "WatchResponse")
            | ("v1", "BatchResponse")
            | ("full" | "current", "BatchRequest") => {
                format!("crate::server::Encoded{name}")
            }
            (_, "BatchResponse") | ("full", "PlaceResponse" | "ReleaseResponse") => {
                "crate::encoded::Encoded".into()
            }
            _ => rust,
        };
        servers = servers.extern_path(proto, served);
    }
    let mut messages = tonic_prost_build::Config::new();
    messages.enable_type_names().btree_map(["."]);
    clients.compile_fds_with_config(files.clone(), messages)?;
    if module == "current" {
        let path = format!("{out}/fleetfit.v1.rs");
        fs::write(&path, with_room_to_grow(&fs::read_to_string(&path)?))?;
    }
    Ok(servers.compile_fds(files)?)
}

/// Makes every generated type `non_exhaustive`. It also drops `Copy`, `Eq` and `Hash` from messages,
/// since prost derives those only until a message gains a field that lacks them.
fn with_room_to_grow(code: &str) -> String {
    let code = code
        .replace("Clone, Copy, PartialEq", "Clone, PartialEq")
        .replace("Eq, Hash, ::prost", "::prost");
    ["Message", "Oneof", "Enumeration"].iter().fold(code, |code, kind| {
        code.replace(&format!("::prost::{kind})]"), &format!("::prost::{kind})] #[non_exhaustive]"))
    })
}
