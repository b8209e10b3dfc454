//! The ways to run the agent on a VM: over ssh or, for a `local` pool, through the daemon or as a process.

use std::process::Stdio;
use std::time::Duration;

use fleetfit_agent::program::{hear_complaints, summary};
use fleetfit_client::{Api, Options, current, message};
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::Login;

const COMPLAINT_BYTES: usize = 2048;

pub(crate) enum Door {
    Ssh(Login),
    Daemon { options: Options, job_id: String },
    Here(Box<Start>),
}

/// Builds the process that runs a program on a VM of this machine.
type Start = dyn Fn(&str) -> std::io::Result<Command> + Send + Sync;

/// How a connection ended.
#[derive(Default)]
pub(crate) struct Hangup {
    /// The exit code of Python on the VM. `None` if it did not run, or the connection broke.
    pub(crate) code: Option<i32>,
    /// The end of what ssh and the agent wrote to standard error, or what the daemon said.
    pub(crate) complaint: String,
    /// Whether the daemon refused the call, and would refuse it again.
    pub(crate) is_refusal: bool,
}

pub(crate) type Connecting = std::pin::Pin<Box<dyn Future<Output = Hangup> + Send>>;

impl Hangup {
    pub(crate) fn because(complaint: impl ToString) -> Self {
        Self { complaint: complaint.to_string(), ..Self::default() }
    }

    pub(crate) fn summary(&self) -> String {
        summary(&self.complaint)
    }
}

impl Door {
    /// Runs a program on the VM, with `input` and `output` as its standard streams. Dropping the future
    /// ends the connection.
    pub(crate) fn run(
        &self,
        words: [String; 3],
        input: mpsc::UnboundedReceiver<Vec<u8>>,
        output: DuplexStream,
    ) -> Connecting {
        match self {
            Self::Ssh(login) => {
                let words = std::iter::once("exec".into()).chain(words.map(Into::into));
                let ssh = login.ssh(&["-T"], &Vec::from_iter(words));
                // ssh ignores signals to the process group, such as Ctrl-C. The connection must stay up, since the
                // order to stop the command goes over it.
                let mut command = Command::new("sh");
                command
                    .args(["-c", r#"trap '' INT TERM HUP; exec "$0" "$@""#])
                    .arg(ssh.get_program())
                    .args(ssh.get_args());
                Box::pin(async {
                    over_pipes(command, input, output).await.unwrap_or_else(Hangup::because)
                })
            }
            Self::Here(start) => {
                let command = start(&words[0]);
                let run = async move {
                    let mut command = command?;
                    command.args(&words[1..]);
                    over_pipes(command, input, output).await
                };
                Box::pin(async { run.await.unwrap_or_else(Hangup::because) })
            }
            Self::Daemon { options, job_id } => {
                let first = message!(current::ExecRequest {
                    job_id: job_id.clone(),
                    arguments: words.into()
                });
                let call = through_daemon(options.clone(), first, input, output);
                Box::pin(async {
                    call.await.unwrap_or_else(|error| {
                        use fleetfit_client::ErrorKind::{Other, Unavailable};
                        // `JOB_NOT_RUNNING` is not treated as final: the job's own end explains more, and is about to
                        // be reported.
                        let passes = matches!(error.kind(), Unavailable | Other)
                            || error.reason() == "JOB_NOT_RUNNING";
                        Hangup { is_refusal: !passes, ..Hangup::because(error) }
                    })
                })
            }
        }
    }
}

async fn over_pipes(
    mut command: Command,
    mut input: mpsc::UnboundedReceiver<Vec<u8>>,
    mut output: DuplexStream,
) -> std::io::Result<Hangup> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut ssh = command.kill_on_drop(true).spawn()?;
    let (mut stdin, mut stdout, mut stderr) = (
        ssh.stdin.take().expect("a pipe"),
        ssh.stdout.take().expect("a pipe"),
        ssh.stderr.take().expect("a pipe"),
    );
    let speak = async {
        while let Some(bytes) = input.recv().await
            && stdin.write_all(&bytes).await.is_ok()
        {}
        std::future::pending().await
    };
    let mut complaint = Vec::new();
    let note_complaints = async {
        hear_complaints(&mut stderr, &mut complaint).await;
        std::future::pending().await
    };
    tokio::select! {
        _ = tokio::io::copy(&mut stdout, &mut output) => {}
        () = speak => {}
        () = note_complaints => {}
    }
    // A jump host's connection may hold standard error open long after.
    let status = tokio::time::timeout(Duration::from_secs(1), ssh.wait()).await.ok().transpose()?;
    _ = tokio::time::timeout(
        Duration::from_millis(50),
        hear_complaints(&mut stderr, &mut complaint),
    )
    .await;
    // ssh exits with 255 for its own failures.
    let code = status.and_then(|status| status.code()).filter(|code| *code != 255);
    Ok(Hangup { code, ..Hangup::because(String::from_utf8_lossy(&complaint).trim()) })
}

async fn through_daemon(
    options: Options,
    first: current::ExecRequest,
    input: mpsc::UnboundedReceiver<Vec<u8>>,
    mut output: DuplexStream,
) -> Result<Hangup, fleetfit_client::Error> {
    let rest =
        UnboundedReceiverStream::new(input).map(|input| message!(current::ExecRequest { input }));
    let mut daemon = Api::from(options.connect().await?);
    let mut replies =
        daemon.placement.exec(tokio_stream::once(first).chain(rest)).await?.into_inner();
    let (mut complaint, mut code) = (Vec::new(), None);
    while let Some(reply) = replies.message().await?
        && output.write_all(&reply.output).await.is_ok()
    {
        complaint.extend(reply.errors);
        complaint.drain(..complaint.len().saturating_sub(COMPLAINT_BYTES));
        code = reply.exit_code;
    }
    Ok(Hangup { code, ..Hangup::because(String::from_utf8_lossy(&complaint).trim()) })
}
