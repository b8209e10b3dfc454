//! Callers and a watcher that remember what they were told, and the check of a fleet against that.

use std::collections::{BTreeMap, BTreeSet};

use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, EventType, JobState};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

use crate::daemon::*;

type Client = PlacementServiceClient<Channel>;

pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// `cloud` gives the VM id and provider id of everything that exists there.
pub(crate) async fn check(
    daemon: &Daemon,
    callers: &[Caller],
    watched: &mut Watched,
    cloud: impl Fn(&Daemon) -> Vec<(String, String)>,
) {
    // An empty VM is kept for a moment if a waiting job may need it.
    let at_rest = async || {
        let revision = daemon.settled().await.revision;
        let in_use = daemon.vms().await.iter().all(|vm| vm.job_count > 0);
        (in_use && daemon.status().await.revision == revision).then_some(revision)
    };
    let revision = eventually("no VM is empty", at_rest).await;
    let (jobs, vms) = (daemon.jobs().await, daemon.vms().await);
    let listed: BTreeMap<_, _> =
        jobs.iter().map(|job| (job.job_id.clone(), job.vm_id.clone())).collect();

    let certain = |id: &String| {
        callers.iter().all(|caller| caller.in_doubt.as_ref().is_none_or(|(own, _)| own != id))
    };
    let acknowledged: BTreeMap<_, _> =
        callers.iter().flat_map(|c| &c.live).filter(|(id, _)| certain(id)).collect();
    assert_eq!(
        Vec::from_iter(acknowledged.keys().copied()),
        Vec::from_iter(listed.keys().filter(|id| certain(id)))
    );
    for (id, vm) in acknowledged {
        assert!(vm.as_ref().is_none_or(|vm| *vm == listed[id]), "{id} moved");
    }

    for vm in &vms {
        let on_it = jobs.iter().filter(|job| job.vm_id == vm.vm_id);
        let cpu: u64 = on_it.map(|job| job.resources["cpu"].parse::<u64>().unwrap()).sum();
        assert!((1..=8).contains(&cpu) && vm.used["cpu"] == cpu.to_string(), "{vm:?} holds {cpu}");
    }
    let fleets: BTreeSet<_> =
        vms.iter().map(|vm| (vm.vm_id.clone(), vm.provider_id.clone())).collect();
    // Duplicates and leftovers are stopped after a listing or two.
    let began = std::time::Instant::now();
    while let differing = &fleets ^ &cloud(daemon).into_iter().collect()
        && !differing.is_empty()
    {
        assert!(
            began.elapsed() < PATIENCE / 3,
            "only the fleet or the cloud has {differing:?}: {:?}",
            daemon.status().await
        );
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }

    watched.follow(daemon.placement(), revision).await.unwrap();
    assert_eq!((watched.revision, &watched.live), (revision, &listed));
}

/// Places and releases jobs of its own, one at a time, and remembers what it was told.
pub(crate) struct Caller {
    name: u32,
    rng: StdRng,
    /// Each job's VM, if it was running when placed. One that waits may yet move.
    live: BTreeMap<String, Option<String>>,
    /// The call that got no reply: a job, and its CPUs if it was being placed.
    in_doubt: Option<(String, Option<u32>)>,
    pub(crate) acknowledged: u64,
}

impl Caller {
    pub(crate) fn new(name: u32, rng: &mut StdRng) -> Self {
        Self {
            name,
            rng: StdRng::from_rng(rng),
            live: BTreeMap::new(),
            in_doubt: None,
            acknowledged: 0,
        }
    }

    /// Returns at `stop`, or at the first call that fails, which the next run repeats.
    pub(crate) async fn run(mut self, mut client: Client, stop: CancellationToken) -> Self {
        while stop.run_until_cancelled(self.call(&mut client)).await == Some(true) {}
        self
    }

    /// Repeats the call in doubt until it is answered.
    #[cfg(feature = "etcd")]
    pub(crate) async fn settle(&mut self, daemon: &Daemon) {
        let answered = async || {
            (self.in_doubt.is_none() || self.call(&mut daemon.placement()).await).then_some(())
        };
        eventually("a retry is answered", answered).await;
    }

    /// Returns whether it was answered.
    async fn call(&mut self, client: &mut Client) -> bool {
        let retry = self.in_doubt.is_some();
        let next = || match self.rng.random_range(0..24) < self.live.len() {
            true => (self.live.keys().choose(&mut self.rng).unwrap().clone(), None),
            false => {
                (format!("{}-{}", self.name, self.acknowledged), Some(self.rng.random_range(1..=6)))
            }
        };
        let (id, cpu) = self.in_doubt.get_or_insert_with(next).clone();
        let reply = match cpu {
            Some(cpu) => {
                let request = v1::PlaceRequest {
                    request_id: id.clone(),
                    ..place(&id, &format!("cpu={cpu}"))
                };
                client.place(request).await.map(|reply| reply.into_inner().job)
            }
            None => client.release(release(&id)).await.map(|reply| reply.into_inner().job),
        };
        match (reply, cpu) {
            (Ok(job), Some(_)) => {
                let job = job.unwrap();
                let vm = (job.state() == JobState::Running).then_some(job.vm_id);
                assert!(self.live.insert(id, vm).is_none());
            }
            (Ok(job), None) => {
                let vm = self.live.remove(&id).unwrap();
                assert!(vm.is_none_or(|vm| vm == job.unwrap().vm_id), "{id} moved")
            }
            // The first try took effect, and the short history here has forgotten it since.
            (Err(status), None) if retry && status.code() == tonic::Code::NotFound => {
                _ = self.live.remove(&id)
            }
            (Err(status), _) => {
                assert!(["", "NOT_SERVING"].contains(&&*refusal(&status).1), "{status}");
                return false;
            }
        }
        (self.in_doubt, self.acknowledged) = (None, self.acknowledged + 1);
        true
    }
}

/// The fleet as one watcher, resumed after each kill, believes it to be.
#[derive(Default)]
pub(crate) struct Watched {
    pub(crate) revision: i64,
    pub(crate) live: BTreeMap<String, String>,
    waiting: BTreeSet<String>,
}

impl Watched {
    pub(crate) async fn follow(
        &mut self,
        mut client: Client,
        until: i64,
    ) -> Result<(), tonic::Status> {
        let request = v1::WatchRequest { after_revision: Some(self.revision), pool: String::new() };
        let mut stream = client.watch(request).await?.into_inner();
        while self.revision < until {
            for event in
                stream.message().await?.ok_or(tonic::Status::unavailable("it ended"))?.events
            {
                if self.revision == until {
                    break;
                }
                self.revision += 1;
                assert_eq!(event.revision, self.revision, "a gap or a repeat");
                match (event.r#type(), event.job) {
                    (EventType::JobPlaced, Some(job)) => {
                        let was_waiting = self.waiting.remove(&job.job_id);
                        if job.state() == JobState::Waiting {
                            self.waiting.insert(job.job_id.clone());
                        }
                        let moved = self.live.insert(job.job_id, job.vm_id).is_some();
                        assert_eq!(moved, was_waiting, "a running job moved");
                    }
                    (EventType::JobRunning, Some(job)) => {
                        assert!(self.waiting.remove(&job.job_id));
                        assert_eq!(self.live[&job.job_id], job.vm_id);
                    }
                    (EventType::JobReleased, Some(job)) => {
                        self.waiting.remove(&job.job_id);
                        assert_eq!(self.live.remove(&job.job_id), Some(job.vm_id))
                    }
                    (kind, _) => assert!(!matches!(
                        kind,
                        EventType::JobLost | EventType::JobFailed | EventType::VmLost
                    )),
                }
            }
        }
        Ok(())
    }
}
