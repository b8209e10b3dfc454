//! The shell script that becomes a command: its variables, its container if it has one, and its words.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use fleetfit_client::v1;
use fleetfit_core::Quantity;

use crate::Command;

/// Without these, a numeric library starts a thread for each of the VM's cores.
const THREAD_COUNTS: &[&str] = &[
    "OMP_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "VECLIB_MAXIMUM_THREADS",
];
/// The job's `tmp` in a container. Mounting it at /tmp would hide what the image has there.
const CONTAINER_TMPDIR: &str = "/tmp/job";

/// What a job asked for, of the resources that a command is held to.
pub(crate) struct Share {
    pub(crate) cpu_millis: Option<u64>,
    /// In bytes.
    pub(crate) memory: Option<u64>,
}

impl Share {
    pub(crate) fn of(job: &v1::Job) -> Self {
        let millis = |name| job.resources.get(name)?.parse().ok().map(Quantity::millis);
        Self { cpu_millis: millis("cpu"), memory: millis("memory").map(|it| it.div_ceil(1000)) }
    }
}

/// It follows the agent's own lines, which enter the job's directory and set `TMPDIR`.
pub(crate) fn script(command: &Command, job: &v1::Job, name: &str) -> Vec<u8> {
    let variables = variables(command, job).map(|(name, value)| {
        let mut pair = OsString::from(name + "=");
        pair.push(value);
        pair
    });
    let Some(image) = &command.image else {
        return [b"export ", &quote(variables)[..], b"\nexec ", &quote(&command.arguments)]
            .concat();
    };
    // With no cgroup of its own, the container is in the unit's: it has its limits and its end.
    let start = format!(
        r#"exec podman --cgroup-manager=cgroupfs --log-level=error run --rm --interactive --cgroups=disabled --network=host --log-driver=none --volume "$PWD:/work" --workdir /work --volume "$TMPDIR:{CONTAINER_TMPDIR}" "#
    );
    // Shared memory counts as the job's memory. To podman, 0 means no limit.
    let shared_memory = Share::of(job).memory.unwrap_or(0);
    let mut words: Vec<OsString> =
        vec![format!("--name={name}").into(), format!("--shm-size={shared_memory}").into()];
    if gpus(job).is_none_or(|list| !list.is_empty()) {
        words.push("--device=nvidia.com/gpu=all".into());
    }
    words.extend(variables.flat_map(|pair| ["--env".into(), pair]));
    words.extend(["--".into(), image.into()]);
    [start.into_bytes(), quote(words.iter().chain(&command.arguments))].concat()
}

/// The caller's own come last, and so replace any of the others.
fn variables(command: &Command, job: &v1::Job) -> impl Iterator<Item = (String, OsString)> {
    // Most libraries fall back on OpenMP's count, so a caller who sets that one means it for all.
    let given = command.variables.iter().rfind(|(name, _)| name == THREAD_COUNTS[0]);
    let given = given.and_then(|(_, count)| count.to_str()?.parse::<u64>().ok());
    let threads = given.or(Share::of(job).cpu_millis.map(|cpu| cpu.div_ceil(1000)));
    let threads = threads.filter(|count| *count > 0).map(|count| count.to_string());
    let own = [
        ("FLEETFIT_JOB_ID", Some(job.job_id.replace('\0', ""))),
        ("CUDA_VISIBLE_DEVICES", gpus(job)),
        ("TMPDIR", command.image.as_ref().map(|_| CONTAINER_TMPDIR.into())),
    ];
    let counts = THREAD_COUNTS.iter().map(move |name| (*name, threads.clone()));
    let own = own.into_iter().chain(counts);
    own.filter_map(|(name, value)| Some((name.into(), value?.into())))
        .chain(command.variables.clone())
}

/// As words of a shell's, which it reads back byte for byte.
pub(crate) fn quote(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Vec<u8> {
    let one = |word: &OsStr| {
        let inner =
            word.as_bytes().split(|byte| *byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..]);
        [b"'", &inner[..], b"'"].concat()
    };
    words.into_iter().map(|word| one(word.as_ref())).collect::<Vec<_>>().join(&b' ')
}

/// Empty for a job that asked for none, which hides the others'. `None` if its VM's type does not say
/// which are the job's.
fn gpus(job: &v1::Job) -> Option<String> {
    let Some(resource) = job.resources.keys().find(|name| *name == "gpu" || name.ends_with("/gpu"))
    else {
        return Some(String::new());
    };
    let indices: Vec<_> = job.devices.get(resource)?.indices.iter().map(u32::to_string).collect();
    Some(indices.join(","))
}
