//! Builds the shell script that starts a command: it sets the variables, and runs the program or its container.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use fleetfit_core::{Port, Quantity, Quoted, Resources};

/// The variables that limit the threads of numeric libraries, which otherwise start one for each of the VM's cores.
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
/// Where the job's `tmp` folder is mounted in a container. Mounting it at /tmp would hide what the image has there.
const CONTAINER_TMPDIR: &str = "/tmp/job";

/// The two files in the `tmp` folder of a warm command (a game server that waits to be claimed): the variable that
/// holds each file's path, and the file's name. `warm.py` has the same names.
const WARM_FILES: [(&str, &str); 2] =
    [("FLEETFIT_READY_FILE", "fleetfit-ready"), ("FLEETFIT_PAYLOAD_FILE", "fleetfit-payload")];

/// The least memory that a command may ask for. With less, even a shell may fail to start.
const MIN_MEMORY_BYTES: u64 = 8 << 20;

/// Shell code that reads the lines of [`secrets`] from descriptor 3. It uses only the shell's built-in commands.
const READ_SECRETS: &str = r#"while IFS= read -r _line <&3; do _secrets="$_secrets$_line
"; done; exec 3<&-; eval "$_secrets"; unset _line _secrets"#;
/// Python code that prints an image's entry point, which podman gives as JSON, as quoted shell words.
const QUOTE_JSON: &str =
    "import json,shlex,sys;print(*map(shlex.quote,json.load(sys.stdin) or []))";

/// The part of its VM that a command may use, and what the command is told about its job.
#[non_exhaustive]
pub struct Share {
    pub cpu_millis: Option<u64>,
    /// The memory limit, in bytes.
    pub memory: Option<u64>,
    job_id: String,
    /// The value of `CUDA_VISIBLE_DEVICES`. It is empty for a job that asked for no GPU, which hides other jobs' GPUs.
    /// It is `None` if the VM's type does not say which GPUs are the job's.
    gpus: Option<String>,
    /// The variable name and the number of each of the job's ports.
    ports: Vec<(String, u32)>,
}

impl Share {
    /// `devices` returns the indices of the job's devices for a resource, or `None` if that resource is not divided
    /// into devices.
    pub fn new(
        job_id: &str,
        resources: &Resources,
        devices: impl Fn(&str) -> Option<Vec<u32>>,
    ) -> Self {
        let millis = |name| resources.iter().find(|it| it.0 == name).map(|it| it.1.millis());
        let gpu = resources.iter().find(|(name, _)| *name == "gpu" || name.ends_with("/gpu"));
        let indices = gpu.map_or(Some(Vec::new()), |(name, _)| devices(name));
        Self {
            cpu_millis: millis("cpu"),
            memory: millis("memory").map(|it| it.div_ceil(1000)),
            job_id: job_id.replace('\0', ""),
            gpus: indices.map(|it| Vec::from_iter(it.iter().map(u32::to_string)).join(",")),
            ports: Vec::new(),
        }
    }

    /// Adds the job's ports, each as a name and a number.
    pub fn with_ports(self, ports: impl IntoIterator<Item = (impl AsRef<str>, u32)>) -> Self {
        let ports =
            ports.into_iter().map(|(name, number)| (Port::variable_for(name.as_ref()), number));
        Self { ports: ports.collect(), ..self }
    }
}

#[non_exhaustive]
pub struct Script {
    /// The program, and its arguments.
    pub arguments: Vec<OsString>,
    pub variables: Vec<(String, OsString)>,
    pub image: Option<String>,
    /// Whether the agent passes the command secret variables. They go through a pipe, so that they are in no file and
    /// no argument list.
    pub has_secrets: bool,
    /// Whether the command is a game server, which is told where to report that it is ready and where its payload will
    /// appear.
    pub is_warm: bool,
    /// Whether the agent chooses the container's mounts, directory and streams. The image's entry point is then not
    /// used.
    pub has_workspace: bool,
}

impl Script {
    pub fn new(arguments: Vec<OsString>) -> Self {
        Self {
            arguments,
            variables: Vec::new(),
            image: None,
            has_secrets: false,
            is_warm: false,
            has_workspace: false,
        }
    }

    /// Checks the arguments and the variables. The error is a whole sentence, and never shows a variable's value.
    pub fn check(&self) -> Result<(), String> {
        let is_name = |name: &str| {
            name.starts_with(|first: char| !first.is_ascii_digit())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let values = self.variables.iter().map(|(_, value)| value);
        if let Some((name, _)) = self.variables.iter().find(|(name, _)| !is_name(name)) {
            let rule = "use ASCII letters, digits and '_', with no digit first";
            return Err(format!("{} is no name for a variable; {rule}", Quoted(name)));
        } else if self.arguments.first().is_none_or(|program| program.is_empty()) {
            return Err("the command is empty".into());
        } else if self.arguments.iter().chain(values).any(|text| text.as_bytes().contains(&0)) {
            return Err("an argument or a variable has a zero byte".into());
        }
        Ok(())
    }

    /// Returns the script's text. The agent puts its own lines first, which enter the job's directory and set `TMPDIR`.
    /// `name` is the name to give the container, if there is one.
    pub fn text(&self, share: &Share, name: &str) -> Vec<u8> {
        let variables = self.variables(share).map(|(name, value)| pair(&name, &value));
        let files = WARM_FILES.iter().filter(|_| self.is_warm);
        let Some(image) = &self.image else {
            let secrets = if self.has_secrets { READ_SECRETS } else { "" };
            let (variables, words) = (quote(variables), quote(&self.arguments));
            // These paths do not go through TMPDIR, since that can be a link in /tmp, which anyone may remove.
            let files = files.map(|(name, file)| format!("{name}=\"${{PWD%/*}}/tmp/{file}\" "));
            let export = format!("export {}", String::from_iter(files));
            return [export.as_bytes(), &variables, b"\n", secrets.as_bytes(), b"\nexec ", &words]
                .concat();
        };
        let files = files.map(|(name, file)| format!("{name}={CONTAINER_TMPDIR}/{file}").into());
        // With no cgroup of its own, the container stays in the systemd unit's, and so shares the unit's limits and
        // ends with it.
        let podman = "podman --cgroup-manager=cgroupfs --log-level=error";
        let run = format!(
            "exec {podman} run --interactive --cgroups=disabled --network=host --log-driver=none"
        );
        let start = match self.has_workspace {
            // `mounts.py` writes container.sh, which sets the shell's arguments to more flags for podman.
            true => format!(
                ". ../container.sh\n{run} --pull=never --entrypoint= --image-volume=ignore \"$@\" "
            ),
            false => format!(
                r#"{run} --rm --volume "$PWD:/work" --workdir /work --volume "$TMPDIR:{CONTAINER_TMPDIR}" "#
            ),
        };
        // Shared memory counts as the job's memory. To podman, 0 means no limit.
        let mut words: Vec<OsString> = vec![
            format!("--name={name}").into(),
            format!("--shm-size={}", share.memory.unwrap_or(0)).into(),
        ];
        if share.gpus.as_ref().is_none_or(|list| !list.is_empty()) {
            words.push("--device=nvidia.com/gpu=all".into());
        }
        words.extend(files.chain(variables).flat_map(|pair| ["--env".into(), pair]));
        if !self.has_secrets {
            words.extend(["--".into(), image.into()]);
            return [start.into_bytes(), quote(words.iter().chain(&self.arguments))].concat();
        }
        // podman writes a container's variables to disk. So the image's own shell reads the secrets, and
        // then becomes the image's entry point.
        let shell = format!("{READ_SECRETS}; exec \"$@\"");
        let own = ["--preserve-fds=1", "--entrypoint=/bin/sh", "--", image, "-c", &shell, "sh"];
        words.extend(own.map(Into::into));
        let image = String::from_utf8_lossy(&quote([image])).into_owned();
        let find_entry_point = format!(
            "{podman} image exists -- {image} || {podman} pull --quiet -- {image} >/dev/null || exit 125\n\
             eval \"set -- $({podman} image inspect --format '{{{{json .Config.Entrypoint}}}}' -- {image} | python3 -ISc '{QUOTE_JSON}')\"\n"
        );
        let start = find_entry_point + &start;
        [start.as_bytes(), &quote(words), b" \"$@\" ", &quote(&self.arguments)].concat()
    }

    /// Replaces each placeholder such as `$(FLEETFIT_PORT_GAME)` in the arguments and variables with that port's
    /// number. A program that takes its port only as an argument then needs no shell to expand it.
    pub fn fill_in_ports(&mut self, share: &Share) {
        for text in self.arguments.iter_mut().chain(self.variables.iter_mut().map(|it| &mut it.1)) {
            let fill = |text: String, (name, number): &(String, u32)| {
                text.replace(&format!("$({name})"), &number.to_string())
            };
            if let Some(plain) = text.to_str() {
                *text = share.ports.iter().fold(plain.into(), fill).into();
            }
        }
    }

    /// Returns the command's environment. The caller's own variables come last, so they override fleetfit's.
    fn variables(&self, share: &Share) -> impl Iterator<Item = (String, OsString)> {
        // Most libraries fall back on `OMP_NUM_THREADS`, so a caller who sets that variable means it for all of them.
        let given = self.variables.iter().rfind(|(name, _)| name == THREAD_COUNTS[0]);
        let given = given.and_then(|(_, count)| count.to_str()?.parse::<u64>().ok());
        let threads = given.or(share.cpu_millis.map(|cpu| cpu.div_ceil(1000)));
        let threads = threads.filter(|count| *count > 0).map(|count| count.to_string());
        let own = [
            ("FLEETFIT_JOB_ID", Some(share.job_id.clone())),
            ("CUDA_VISIBLE_DEVICES", share.gpus.clone()),
            (
                "TMPDIR",
                (self.image.is_some() && !self.has_workspace).then(|| CONTAINER_TMPDIR.into()),
            ),
        ];
        let counts = THREAD_COUNTS.iter().map(move |name| (*name, threads.clone()));
        let own = own.into_iter().chain(counts);
        let ports =
            share.ports.iter().map(|(name, number)| (name.clone(), number.to_string().into()));
        own.filter_map(|(name, value)| Some((name.into(), value?.into())))
            .chain(ports)
            .chain(self.variables.clone())
    }
}

/// Encodes secret variables as the shell code that the agent writes to the script's pipe.
pub fn secrets(variables: &[(String, String)]) -> Vec<u8> {
    let pairs = variables.iter().map(|(name, value)| pair(name, value.as_ref()));
    [b"export ", &quote(pairs)[..], b"\n"].concat()
}

/// Refuses a memory limit that is too small for any command, which usually means that its unit was left out.
pub fn check_memory(amount: Quantity) -> Result<(), String> {
    if (1..MIN_MEMORY_BYTES * 1000).contains(&amount.millis()) {
        let remedy = "write a unit, such as 512Mi";
        return Err(format!(
            "memory={amount} is counted in bytes, and no command runs in under 8Mi; {remedy}"
        ));
    }
    Ok(())
}

fn pair(name: &str, value: &OsStr) -> OsString {
    [name.as_ref(), value].join("=".as_ref())
}

/// Quotes words so that a shell reads them back byte for byte.
pub fn quote(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Vec<u8> {
    let one = |word: &OsStr| {
        let inner =
            word.as_bytes().split(|byte| *byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..]);
        [b"'", &inner[..], b"'"].concat()
    };
    words.into_iter().map(|word| one(word.as_ref())).collect::<Vec<_>>().join(&b' ')
}
