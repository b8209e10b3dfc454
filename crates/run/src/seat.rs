//! The room that a command runs in: that of a job or, for `fleetfit doctor`, a VM that no daemon knows.

use fleetfit_agent::script::Share;
use fleetfit_client::{Drain, Job};
use fleetfit_core::Resources;

#[derive(Clone, Copy)]
pub(crate) enum Seat<'a> {
    Job(&'a Job),
    Bare { vm_id: &'a str, resources: &'a Resources },
}

impl Seat<'_> {
    pub(crate) fn vm_id(self) -> String {
        match self {
            Self::Job(job) => job.vm_id(),
            Self::Bare { vm_id, .. } => vm_id.into(),
        }
    }

    pub(crate) fn share(self) -> Share {
        let (ports, job) = match self {
            Self::Job(job) => (job.ports(), job.record()),
            Self::Bare { vm_id, resources } => return Share::new(vm_id, resources, |_| None),
        };
        let devices = |name: &str| Some(job.devices.get(name)?.indices.clone());
        Share::new(&job.job_id, &Resources::parse(&job.resources).unwrap_or_default(), devices)
            .with_ports(ports.into_iter().map(|(name, number)| (name, number.into())))
    }

    pub(crate) async fn lost(self) -> fleetfit_client::Error {
        let Self::Job(job) = self else { return std::future::pending().await };
        job.lost().await
    }

    pub(crate) async fn draining(self) -> Drain {
        let Self::Job(job) = self else { return std::future::pending().await };
        job.draining().await
    }
}
