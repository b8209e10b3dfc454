//! The `[tasks]` table.

use fleetfit_config::TaskStore;

use crate::{refusal, settings};

#[test]
fn each_limit_reaches_its_own_field() {
    let tasks = settings(
        "[tasks]
        keep = '1h'
        max_log = '2Ki'
        max_inputs = '3MB'
        max_total = '4Ti'
        max_tasks = 5
        unreachable_timeout = '6s'
        store_timeout = '7m'",
    )
    .tasks;
    let sizes = [tasks.max_log, tasks.max_inputs, tasks.max_total, tasks.max_tasks];
    assert_eq!(sizes, [2048, 3_000_000, 4 << 40, 5]);
    let spans = [tasks.keep, tasks.unreachable_timeout, tasks.store_timeout];
    assert_eq!(spans.map(|span| span.as_secs()), [3600, 6, 420]);
}

#[test]
fn a_store_is_a_folder_or_a_bucket() {
    let store = |url: &str| match settings(&format!("tasks.store = '{url}'")).tasks.store {
        Some(TaskStore::Folder(path)) => format!("folder {}", path.display()),
        Some(TaskStore::S3(bucket)) => format!("S3 {} [{}]", bucket.name, bucket.prefix),
        Some(TaskStore::Google(bucket)) => format!("Google {} [{}]", bucket.name, bucket.prefix),
        other => panic!("{other:?}"),
    };
    assert_eq!(store("big/disk"), "folder big/disk");
    assert_eq!(store("file:///big"), "folder /big");
    assert_eq!(store(" s3://results/a/b/ "), "S3 results [a/b]");
    assert_eq!(store("gs://results"), "Google results []");
}

#[test]
fn a_mistake_names_its_key_and_the_remedy() {
    for (line, words) in [
        ("store = 'az://results'", "tasks.store must be a folder, s3://BUCKET/PREFIX"),
        ("store = 's3://'", "tasks.store must be a folder"),
        ("store = 's3://results/../other'", "tasks.store must be a folder"),
        ("store = 's3:/results'", "tasks.store must be a folder"),
        ("region = 'eu-west-1'", "tasks.region needs a store that starts with s3://"),
        ("store = 's3://a'\nendpoint = 'minio:9000'", "tasks.endpoint must start with https://"),
        ("max_log = 64", "tasks.max_log is counted in bytes"),
        ("keep = '0s'", "tasks.keep must be at least 1s"),
    ] {
        let said = refusal(&format!("[tasks]\n{line}"));
        assert!(said.contains(words), "{said}");
    }
}
