//! The shell script that becomes a command: its variables, its container if it has one, and its words.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use fleetfit_core::{Port, Quantity, Quoted, Resources};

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

/// The variables that tell a warm command of two files in its `tmp`, and their names. `warm.py` has the same.
const WARM_FILES: [(&str, &str); 2] =
    [("FLEETFIT_READY_FILE", "fleetfit-ready"), ("FLEETFIT_PAYLOAD_FILE", "fleetfit-payload")];

/// Under this, a shell may not even start.
const MIN_MEMORY_BYTES: u64 = 8 << 20;

/// Reads the lines of [`secrets`] from descriptor 3, with nothing but the shell's own commands.
const READ_SECRETS: &str = r#"while IFS= read -r _line <&3; do _secrets="$_secrets$_line
"; done; exec 3<&-; eval "$_secrets"; unset _line _secrets"#;
/// Prints an image's entry point, which podman gives as JSON, as words of a shell's.
const QUOTE_JSON: &str =
    "import json,shlex,sys;print(*map(shlex.quote,json.load(sys.stdin) or []))";

/// What a command may use of its VM, and is told of its job.
#[non_exhaustive]
pub struct Share {
    pub cpu_millis: Option<u64>,
    /// In bytes.
    pub memory: Option<u64>,
    job_id: String,
    /// Empty for a job that asked for none, which hides the others'. `None` if its VM's type does not say
    /// which are the job's.
    gpus: Option<String>,
    /// The variable and the number of each of its ports.
    ports: Vec<(String, u32)>,
}

impl Share {
    /// `devices` gives the indices of the job's devices, for a resource that has such.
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

    /// Takes the name and the number of each of the job's ports.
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
    /// The agent gives it more variables through a pipe, so that they are in no file and no argument list.
    pub has_secrets: bool,
    /// It is told where to say that it is ready, and where its payload will appear.
    pub is_warm: bool,
    /// The agent chooses its container's mounts, directory and streams, and the image's entry point is not used.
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

    /// The error is a whole sentence. It never shows a variable's value.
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

    /// It follows the agent's own lines, which enter the job's directory and set `TMPDIR`. `name` is its container's.
    pub fn text(&self, share: &Share, name: &str) -> Vec<u8> {
        let variables = self.variables(share).map(|(name, value)| pair(&name, &value));
        let files = WARM_FILES.iter().filter(|_| self.is_warm);
        let Some(image) = &self.image else {
            let secrets = if self.has_secrets { READ_SECRETS } else { "" };
            let (variables, words) = (quote(variables), quote(&self.arguments));
            // TMPDIR can be a link in /tmp, which anyone may remove.
            let files = files.map(|(name, file)| format!("{name}=\"${{PWD%/*}}/tmp/{file}\" "));
            let export = format!("export {}", String::from_iter(files));
            return [export.as_bytes(), &variables, b"\n", secrets.as_bytes(), b"\nexec ", &words]
                .concat();
        };
        let files = files.map(|(name, file)| format!("{name}={CONTAINER_TMPDIR}/{file}").into());
        // With no cgroup of its own, the container is in the unit's: it has its limits and its end.
        let podman = "podman --cgroup-manager=cgroupfs --log-level=error";
        let run = format!(
            "exec {podman} run --interactive --cgroups=disabled --network=host --log-driver=none"
        );
        let start = match self.has_workspace {
            // `mounts.py` writes that file, which sets the arguments.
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

    /// Writes a port's number wherever an argument or a variable has a mark such as `$(FLEETFIT_PORT_GAME)`.
    /// That serves a program which takes its port only as an argument, with no shell in between.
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

    /// The caller's own come last, and so replace any of the others.
    fn variables(&self, share: &Share) -> impl Iterator<Item = (String, OsString)> {
        // Most libraries fall back on OpenMP's count, so a caller who sets that one means it for all.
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

/// What the agent writes to the pipe of a script that has secrets.
pub fn secrets(variables: &[(String, String)]) -> Vec<u8> {
    let pairs = variables.iter().map(|(name, value)| pair(name, value.as_ref()));
    [b"export ", &quote(pairs)[..], b"\n"].concat()
}

/// Whether a command could be held to this much memory.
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

/// As words of a shell's, which it reads back byte for byte.
pub fn quote(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Vec<u8> {
    let one = |word: &OsStr| {
        let inner =
            word.as_bytes().split(|byte| *byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..]);
        [b"'", &inner[..], b"'"].concat()
    };
    words.into_iter().map(|word| one(word.as_ref())).collect::<Vec<_>>().join(&b' ')
}
