//! Compiles the API with protox, so that a build needs no protoc.

use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let files = protox::compile(["fleetfit/v1/fleetfit.proto"], ["../../proto"])?;
    fs::write(out.join("descriptors.bin"), prost::Message::encode_to_vec(&files))?;
    let mut messages = tonic_prost_build::Config::new();
    messages.enable_type_names().btree_map(["."]);
    tonic_prost_build::configure()
        .build_server(false)
        .compile_fds_with_config(files.clone(), messages)?;

    // The servers are generated apart, so that Watch and Batch can send parts that are already encoded.
    fs::create_dir_all(out.join("server"))?;
    tonic_prost_build::configure()
        .build_client(false)
        .extern_path(".fleetfit.v1", "crate::v1")
        .extern_path(".fleetfit.v1.WatchResponse", "crate::server::EncodedWatchResponse")
        .extern_path(".fleetfit.v1.BatchResponse", "crate::server::EncodedBatchResponse")
        .out_dir(out.join("server"))
        .compile_fds(files)?;
    Ok(())
}
