//! The calls about servers that the daemon's services make. Every answer reflects only what has been committed.

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fleetfit_core::Name;
use fleetfit_files::Upload;
use fleetfit_tasks::{Sealer, Tasks};
use futures_util::{Stream, stream};
use tokio::time::{sleep, timeout};

use crate::error::Result;
use crate::kind::Build;
use crate::roster::Answer;
use crate::{ClaimRequest, Engine, LaneStatus, Prepared, ServerView, Session};

const PIECE_BYTES: u64 = 1 << 20;
/// The pause between tries to put a build's files in the store.
const STORE_PAUSE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Servers {
    pub(crate) engine: Arc<dyn Engine>,
    pub(crate) tasks: Tasks,
}

impl Servers {
    pub fn new(engine: Arc<dyn Engine>, tasks: Tasks) -> Self {
        Self { engine, tasks }
    }

    /// Replaces the configured kinds of server with `all`. Returns a future that uploads any of their files that the
    /// store lacks. A kind's earlier build stays in use until its new files are stored.
    pub async fn configure(
        &self,
        all: Arc<[Prepared]>,
        sealer: &Sealer,
    ) -> Result<impl Future<Output = Result<()>> + use<>> {
        let (mut kinds, mut with_files) = (BTreeMap::new(), Vec::new());
        for (at, prepared) in all.iter().enumerate() {
            let mut kind = prepared.kind.clone();
            match prepared.build(sealer) {
                Ok(build) => {
                    with_files.extend(prepared.upload.as_ref().map(|_| (at, build.clone())));
                    kind.build = Some(Arc::new(build));
                }
                Err(obstacle) => kind.obstacle = Some(obstacle),
            }
            kinds.insert(prepared.name.clone(), kind);
        }
        self.engine.decide(|roster, scope| roster.configure(kinds, scope)).await?;
        let servers = self.clone();
        Ok(async move {
            for (at, build) in with_files {
                while let Err(error) = servers.store_files(&all[at], &build).await? {
                    let (name, why) =
                        (all[at].name.clone(), format!("its files cannot be stored: {error}"));
                    servers
                        .engine
                        .decide(move |roster, scope| roster.set_build(&name, Err(why), scope))
                        .await?;
                    sleep(STORE_PAUSE).await;
                }
            }
            Ok(())
        })
    }

    /// Uploads a build's files unless the store has them already, and then gives the kind that build. The outer error
    /// is the engine's, and the inner one is the store's.
    async fn store_files(
        &self,
        prepared: &Prepared,
        build: &Build,
    ) -> Result<Result<(), fleetfit_tasks::Error>> {
        let (name, own) = (prepared.name.clone(), build.clone());
        let known = self.engine.decide(move |roster, _| roster.stored_inputs_of(&own)).await?;
        let keep = async |inputs| {
            let build = build.clone().with_inputs(inputs);
            self.engine.decide(move |roster, scope| roster.set_build(&name, Ok(build), scope)).await
        };
        if let Some(inputs) = known {
            match self.tasks.has_inputs(&inputs).await {
                Ok(true) => return keep(inputs).await.map(Ok),
                Ok(false) => {}
                Err(error) => return Ok(Err(error)),
            }
        }
        let upload = prepared.upload.as_ref().expect("it has files");
        match self.tasks.share_inputs(pieces(upload), keep).await {
            Ok(kept) => kept.map(Ok),
            Err(error) => Ok(Err(error)),
        }
    }

    /// Claims a server, and waits for one if the request allows. Dropping this future withdraws a waiting claim.
    pub async fn claim(&self, request: ClaimRequest) -> Result<Session> {
        request.check()?;
        let (ticket, patience, mut reply) =
            match self.engine.call(|roster, scope| roster.claim(request, scope)).await? {
                Answer::Now(session) => return Ok(*session),
                Answer::Later(ticket, patience, reply) => (ticket, patience, reply),
            };
        let early = timeout(patience, &mut reply).await.ok().and_then(Result::ok);
        // The roster sends a reply before it is committed. This engine call returns only after that commit. If there
        // was no reply, it also withdraws the claim.
        let refusal =
            self.engine.decide(move |roster, scope| roster.end_wait(ticket, scope)).await?;
        early.or_else(|| reply.try_recv().ok()).unwrap_or(Err(refusal))
    }

    /// Withdraws the waiting claim with this request id, or stops the session that the claim got. Returns whether it
    /// found either.
    pub async fn cancel_claim(&self, team: Name, request_id: Name) -> Result<bool> {
        self.engine
            .decide(move |roster, scope| roster.cancel_claim(&(team, request_id), scope))
            .await
    }

    /// Returns the status of each lane. If `server` names a kind, returns only that kind's lanes, and also up to `most`
    /// of its servers. A team sees only its own kinds.
    pub async fn list(
        &self,
        (team, server): (Name, Name),
        most: usize,
    ) -> Result<(Vec<LaneStatus>, Vec<ServerView>)> {
        self.engine.call(move |roster, scope| roster.list((&team, &server), most, scope)).await
    }
}

fn pieces(upload: &Upload) -> impl Stream<Item = Result<Bytes, fleetfit_tasks::Error>> + Unpin {
    stream::iter((0..upload.size).step_by(PIECE_BYTES as usize).map(|offset| {
        let mut piece = vec![0; PIECE_BYTES.min(upload.size - offset) as usize];
        let read = upload.archive.read_exact_at(&mut piece, offset);
        read.map(|()| piece.into()).map_err(|cause| fleetfit_tasks::ErrorKind::Invalid.error(cause))
    }))
}
