//! The text that a connection sends to Python on the VM: the agent's package, and a call into it.

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt};

/// The first line that the agent prints. The VM's login scripts may print anything before it.
const GREETING: &[u8] = b"fleetfit-agent\n";
const MAX_CHATTER: u64 = 1 << 20;
const COMPLAINT_BYTES: usize = 2048;

const LOADER: &str = include_str!("../python/load.py");

macro_rules! modules {
    ($($name:literal),*) => {
        &[
            ("fleetfit_agent", include_str!("../python/fleetfit_agent/__init__.py")),
            $((
                concat!("fleetfit_agent.", $name),
                include_str!(concat!("../python/fleetfit_agent/", $name, ".py")),
            )),*
        ]
    };
}

const MODULES: &[(&str, &str)] = modules![
    "archives",
    "attempt",
    "attempts",
    "command",
    "containers",
    "disk",
    "flows",
    "folders",
    "frames",
    "guard",
    "images",
    "inputs",
    "listing",
    "local",
    "logs",
    "login",
    "loop",
    "mounts",
    "outputs",
    "plan",
    "processes",
    "session",
    "supervisor",
    "supervisors",
    "systemd",
    "transfers",
    "tree",
    "unit",
    "warm",
    "workspace"
];

/// Returns a Python program that loads the agent and then runs `lines`, which can import `fleetfit_agent`.
pub fn calling(lines: &str) -> String {
    let entry = |(name, source): &(&str, &str)| format!("{name:?}:{},", bytes(source.as_bytes()));
    let sources = String::from_iter(MODULES.iter().map(entry));
    format!("{LOADER}\nload({{{sources}}})\n{lines}")
}

/// Returns the command that reads `program` from standard input and runs it. Sending the program that way keeps the
/// user's arguments and variables out of the VM's list of processes.
pub fn command_for(program: &str) -> [String; 3] {
    let read = format!("import sys;exec(sys.stdin.buffer.read({}))", program.len());
    ["python3".into(), "-ISc".into(), read]
}

/// Formats bytes as a Python `bytes` literal.
pub fn bytes(text: &[u8]) -> String {
    format!("b'{}'", text.escape_ascii())
}

/// Reads up to the end of the agent's greeting. Returns `None` if the greeting never comes.
pub async fn hear_greeting(from: impl AsyncBufRead + Unpin) -> Option<()> {
    let (mut chatter, mut line) = (from.take(MAX_CHATTER), Vec::new());
    while !line.ends_with(GREETING) {
        line.clear();
        chatter.read_until(b'\n', &mut line).await.ok().filter(|count| *count > 0)?;
    }
    Some(())
}

/// Reads a connection's standard error to its end, and keeps its last `COMPLAINT_BYTES` in `text`.
pub async fn hear_complaints(from: &mut (impl AsyncRead + Unpin), text: &mut Vec<u8>) {
    while from.read_buf(text).await.is_ok_and(|count| count > 0) {
        text.drain(..text.len().saturating_sub(COMPLAINT_BYTES));
    }
}

/// Joins the last three lines of a connection's standard error. The last line alone is not enough: with a jump host,
/// the cause comes first, and the last line says only that the connection closed.
pub fn summary(complaints: &str) -> String {
    let lines: Vec<_> = complaints.lines().map(str::trim).filter(|it| !it.is_empty()).collect();
    if lines.is_empty() {
        "no reason was given".into()
    } else {
        lines[lines.len().saturating_sub(3)..].join("; ")
    }
}
