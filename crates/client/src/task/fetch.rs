//! Brings the outputs of tasks that have ended into a folder.

use std::io::{self, Read};
use std::path::PathBuf;
use std::time::SystemTime;

use fleetfit_files::{Destination, Originals, Report, first_few, to_fetch};
use fleetfit_proto::{current, message};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tonic::Code;

use super::{Task, Updates};
use crate::{Api, Error, ErrorKind};

const AT_ONCE: usize = 8;

pub(super) async fn all(
    handle: &Task,
    tasks: Vec<current::Task>,
    attempt: u32,
    to: PathBuf,
) -> Result<Vec<String>, Error> {
    let (client, id) = (handle.client.clone(), handle.id.clone());
    let work = async move {
        if let [task] = &tasks[..]
            && (task.task_id == id || task.exact_id == id)
        {
            return conclude(one(client.task(&task.exact_id), attempt, to).await?);
        }
        let (mut rest, mut running, mut all) =
            (tasks.into_iter(), JoinSet::new(), Report::default());
        loop {
            for task in rest.by_ref().take(AT_ONCE - running.len()) {
                let folder = to.join(to_fetch(task.task_id.as_ref()).map_err(Error::invalid)?);
                let fetched = one(client.task(&task.exact_id), attempt, folder);
                running.spawn(async move { (task.task_id, fetched.await) });
            }
            let Some(done) = running.join_next().await else { return conclude(all) };
            match done.map_err(|panic| Error::new(Code::Internal, panic))? {
                (id, Ok(report)) => {
                    all.problems.extend(report.problems.iter().map(|it| format!("{id}: {it}")));
                    all.notes.extend(report.notes.iter().map(|it| format!("{id}: {it}")));
                }
                (_, Err(error))
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Conflict) =>
                {
                    all.problems.push(error.to_string())
                }
                (_, Err(error)) => return Err(error),
            }
        }
    };
    handle.client.run(work).await?
}

fn conclude(mut report: Report) -> Result<Vec<String>, Error> {
    report.problems.sort();
    match report.problems.is_empty() {
        true => Ok(report.notes),
        false => Err(Error::new(
            Code::DataLoss,
            format!("not everything was fetched: {}", first_few(&report.problems)),
        )),
    }
}

async fn one(task: Task, attempt: u32, to: PathBuf) -> Result<Report, Error> {
    let request = message!(current::FetchOutputsRequest { task_id: task.id, attempt });
    let open = async |mut api: Api, request| api.tasks.fetch_outputs(request).await;
    let mut parts = Updates::start(&task.client, request, false, open, |request, part| {
        request.attempt = request.attempt.max(part.attempt);
        request.offset += part.data.len() as u64;
    });
    let first = parts.next().await?.unwrap_or_default();
    let (sender, pieces) = mpsc::channel(1);
    let receive = tokio::task::spawn_blocking(move || {
        let wanted = first
            .paths
            .iter()
            .map(|path| to_fetch(path.as_ref()))
            .collect::<Result<Vec<_>, _>>()?;
        let sent = first.inputs_time.and_then(|time| SystemTime::try_from(time).ok());
        let (archive, mut report) = (Pieces(pieces, io::Cursor::default()), Report::default());
        let received = Destination::check(&to, &wanted)?.receive(
            archive,
            &sent.map_or(Originals::None, Originals::SentAt),
            &mut report,
        );
        report
            .problems
            .extend(received.err().map(|cause| format!("cannot read its outputs: {cause}")));
        report.problems.extend(Some(first.problems).filter(|it| !it.is_empty()));
        Ok::<_, fleetfit_files::Error>(report)
    });
    let sent = async move {
        while let Some(part) = parts.next().await?
            && sender.send(part.data).await.is_ok()
        {}
        Ok::<_, Error>(())
    };
    let (sent, received) = tokio::join!(sent, receive);
    sent?;
    received.map_err(|panic| Error::new(Code::Internal, panic))?.map_err(Error::invalid)
}

/// Adapts a channel of byte chunks to `Read`, for a thread that may block.
struct Pieces(mpsc::Receiver<Vec<u8>>, io::Cursor<Vec<u8>>);

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.1.read(buffer)? {
                0 if !buffer.is_empty() => match self.0.blocking_recv() {
                    Some(piece) => self.1 = io::Cursor::new(piece),
                    None => return Ok(0),
                },
                count => return Ok(count),
            }
        }
    }
}
