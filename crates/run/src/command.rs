//! What to run, and how that is put to the VM.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use fleetfit_client::v1;
use fleetfit_core::{Quantity, Quoted};

use crate::Error;

const AGENT: &str = include_str!("agent.py");
/// Under this, a shell may not even start.
const MIN_MEMORY_BYTES: u64 = 8 << 20;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Command {
    /// The program, and its arguments. No shell reads them.
    pub arguments: Vec<OsString>,
    pub variables: Vec<(String, OsString)>,
    /// A container image for podman to run it in.
    pub image: Option<String>,
    /// Files and folders to put in its directory.
    pub copy: Vec<PathBuf>,
    /// Those to bring back, however it ends, into `fetch_to`.
    pub fetch: Vec<PathBuf>,
    /// Empty is the working directory.
    pub fetch_to: PathBuf,
    pub timeout: Option<Duration>,
    /// Keep what is read of standard input, so that the command can be run again.
    pub is_repeatable: bool,
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    Exited(u8),
    /// By this signal.
    Killed(u8),
    OutOfMemory,
    TimedOut,
    /// It was stopped, or never started, because the caller had this signal.
    Interrupted(u8),
}

impl Command {
    /// Whether a command could be held to this much memory. Ask before placing its job.
    pub fn check_memory(amount: &str) -> Result<(), Error> {
        match amount.parse::<Quantity>() {
            Ok(memory) if (1..MIN_MEMORY_BYTES * 1000).contains(&memory.millis()) => {
                Err(Error::other(format!(
                    "memory={amount} is counted in bytes, and no command runs in under 8Mi; write a unit, such as 512Mi"
                )))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let is_name = |name: &str| {
            name.starts_with(|first: char| !first.is_ascii_digit())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let values = self.variables.iter().map(|(_, value)| value);
        if let Some((name, _)) = self.variables.iter().find(|(name, _)| !is_name(name)) {
            let rule = "use ASCII letters, digits and '_', with no digit first";
            return Err(Error::other(format!(
                "{} is no name for a variable; {rule}",
                Quoted(name)
            )));
        } else if self.arguments.first().is_none_or(|program| program.is_empty()) {
            return Err(Error::other("the command is empty"));
        } else if self.arguments.iter().chain(values).any(|text| text.as_bytes().contains(&0)) {
            return Err(Error::other("an argument or a variable has a zero byte"));
        }
        Ok(())
    }

    /// Python that starts this command for a job, or finds it again. `name` is its unit's.
    pub(crate) fn program(
        &self,
        job: &v1::Job,
        name: &str,
        is_new: bool,
        grace: Duration,
    ) -> String {
        let bytes = |text: &[u8]| format!("b'{}'", text.escape_ascii());
        if !is_new {
            return format!("{AGENT}\nresume({name:?})");
        }
        let fetch: Vec<_> =
            self.fetch.iter().map(|path| bytes(path.as_os_str().as_bytes())).collect();
        let timeout =
            self.timeout.map_or("None".into(), |timeout| timeout.as_secs_f64().to_string());
        format!(
            "{AGENT}\nbegin(Plan({name:?}, {}, {:?}, [{}], {}, {timeout}, {}))",
            bytes(&self.script(job, name)),
            limits(job),
            fetch.join(", "),
            grace.as_secs_f64(),
            if self.image.is_some() { "True" } else { "False" },
        )
    }

    /// The end of a shell script, which runs in the job's directory.
    fn script(&self, job: &v1::Job, name: &str) -> Vec<u8> {
        let own = [
            Some(("FLEETFIT_JOB_ID", job.job_id.replace('\0', ""))),
            gpus(job).map(|list| ("CUDA_VISIBLE_DEVICES", list)),
        ];
        let own = own.into_iter().flatten().map(|(name, value)| (name.to_owned(), value.into()));
        let variables = own.chain(self.variables.clone()).map(|(name, value)| {
            let mut pair = OsString::from(name + "=");
            pair.push(value);
            pair
        });
        let (mut script, mut words) = (Vec::new(), Vec::new());
        if let Some(image) = &self.image {
            // With no cgroup of its own, the container is in the unit's: it has its limits and its end.
            script.extend(br#"exec podman --cgroup-manager=cgroupfs --log-level=error run --rm --interactive --cgroups=disabled --network=host --log-driver=none --volume "$PWD:/work" --workdir /work "#);
            words.push(format!("--name={name}").into());
            if gpus(job).is_none_or(|list| !list.is_empty()) {
                words.push("--device=nvidia.com/gpu=all".into());
            }
            words.extend(variables.flat_map(|pair| ["--env".into(), pair]));
            words.extend(["--".into(), image.into()]);
        } else {
            script.extend([b"export ", &quote(variables)[..], b"\nexec "].concat());
        }
        script.extend(quote(words.iter().chain(&self.arguments)));
        script
    }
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

/// As properties of a systemd unit.
fn limits(job: &v1::Job) -> Vec<String> {
    let millis = |name| job.resources.get(name)?.parse().ok().map(Quantity::millis);
    let cpu = millis("cpu").map(|cpu| format!("CPUQuota={}%", cpu.div_ceil(10)));
    let memory = millis("memory")
        .map(|memory| [format!("MemoryMax={}", memory.div_ceil(1000)), "MemorySwapMax=0".into()]);
    cpu.into_iter().chain(memory.into_iter().flatten()).collect()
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
