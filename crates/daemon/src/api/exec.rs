//! Runs a caller's program on a VM of the provider `local`, and carries its standard streams.

use std::process::Stdio;

use fleetfit_core::{JobId, Quoted};
use fleetfit_proto::{current, message};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdin};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use super::login::check_running;
use super::{Api, ApiError, teams};
use crate::access::Caller;
use crate::node::Login;

const CHUNK_BYTES: usize = 64 << 10;

pub(super) type Stream = ReceiverStream<Result<current::ExecResponse, Status>>;
type Replies = mpsc::Sender<Result<current::ExecResponse, Status>>;

pub(super) async fn start(
    api: &Api,
    (caller, mut requests): (Caller, Streaming<current::ExecRequest>),
) -> Result<Stream, Status> {
    let first = requests.message().await?.unwrap_or_default();
    let child = spawn(api, caller, &first).await?;
    // The channel holds one message, so a caller that reads slowly slows the program down.
    let ((replies, stream), closing) = (mpsc::channel(1), api.closing.clone());
    tokio::spawn(async move {
        tokio::select! {
            () = carry(child, first.input, requests, &replies) => {}
            () = replies.closed() => {}
            () = closing.cancelled() => drop(replies.send(Err(ApiError::closing("retry").into())).await),
        }
    });
    Ok(ReceiverStream::new(stream))
}

async fn spawn(
    api: &Api,
    caller: Caller,
    request: &current::ExecRequest,
) -> Result<Child, ApiError> {
    let id = JobId::new(&request.job_id)?;
    let look = api.call(move |turn| {
        let job = teams::job_for(&caller, turn.fleet, &id)?;
        let folder = turn.fleet.vm(job.vm).ok().and_then(|view| view.vm.provider_id().cloned());
        Ok((job, folder.unwrap_or_default()))
    });
    let ((job, provider_id), _) = look.await?;
    let Some(Login::Local(local)) = api.logins.lock().get(&job.spec.pool).cloned() else {
        let message =
            format!("pool \"{}\" is not of the provider local; use GrantLogin", job.spec.pool);
        return Err(ApiError::new(Code::FailedPrecondition, "NOT_LOCAL", message));
    };
    check_running(&job)?;
    let [program, arguments @ ..] = &request.arguments[..] else {
        return Err(ApiError::invalid("arguments is empty; the first is the program to run"));
    };
    let child = local.command(&provider_id, program).and_then(|mut command| {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command.args(arguments).kill_on_drop(true).spawn()
    });
    tracing::info!(job = %job.spec.id, vm = %job.vm, "running a caller's program");
    child.map_err(|cause| {
        let message = format!("cannot run {} on {}: {cause}", Quoted(program), job.vm);
        ApiError::new(Code::FailedPrecondition, "CANNOT_EXEC", message)
    })
}

/// Relays the program's streams. Returns once the program has exited and all of its output is sent.
async fn carry(
    mut child: Child,
    first: Vec<u8>,
    requests: Streaming<current::ExecRequest>,
    replies: &Replies,
) {
    let (stdin, stdout, stderr) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    let outputs = async {
        tokio::join!(
            pass_on(stdout, replies, |output| message!(current::ExecResponse { output })),
            pass_on(stderr, replies, |errors| message!(current::ExecResponse { errors })),
        );
        child.wait().await.ok().and_then(|status| status.code())
    };
    let input = async {
        feed(stdin, first, requests).await;
        std::future::pending().await
    };
    let exit_code = tokio::select! {
        code = outputs => code,
        code = input => code,
    };
    _ = replies.send(Ok(message!(current::ExecResponse { exit_code }))).await;
}

async fn feed(
    stdin: Option<ChildStdin>,
    mut input: Vec<u8>,
    mut requests: Streaming<current::ExecRequest>,
) -> Option<()> {
    let mut stdin = stdin?;
    loop {
        stdin.write_all(&input).await.ok()?;
        input = requests.message().await.ok()??.input;
    }
}

async fn pass_on(
    pipe: Option<impl AsyncRead + Unpin>,
    replies: &Replies,
    wrap: impl Fn(Vec<u8>) -> current::ExecResponse,
) -> Option<()> {
    let (mut pipe, mut chunk) = (pipe?, vec![0; CHUNK_BYTES]);
    loop {
        let count = pipe.read(&mut chunk).await.ok().filter(|count| *count > 0)?;
        replies.send(Ok(wrap(chunk[..count].into()))).await.ok()?;
    }
}
