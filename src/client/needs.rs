//! The flags that say what a job needs.

use fleetfit_proto::{current, message};

use super::labels::{map, pair};
use crate::output::notice;

#[derive(clap::Args)]
pub(crate) struct Needs {
    /// The resources that the job needs, such as cpu=2 memory=4Gi gpu=0.25
    #[arg(required = true, value_name = "NAME=QUANTITY", value_delimiter = ',', value_parser = pair)]
    resources: Vec<(String, String)>,
    /// The pool to use. `place` and `run` also take several to try in order, such as eu,us [default: the only pool, or
    /// the one named "default"]
    #[arg(long, value_delimiter = ',')]
    pool: Vec<String>,
    /// Reserve a port on the VM, such as game/udp. A command that fleetfit runs finds that port's number in
    /// FLEETFIT_PORT_GAME; repeatable
    #[arg(long, value_name = "NAME/PROTOCOL", value_delimiter = ',')]
    port: Vec<String>,
    /// Attach a label, by which you can filter listings later; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    label: Vec<(String, String)>,
    /// Use only VM types that have this label, such as arch=arm; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    selector: Vec<(String, String)>,
    /// How long the job is likely to run, such as 45m. This is a hint for placement, and never ends the job
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    expected_duration: Option<prost_types::Duration>,
    /// Put the job in a named group, whose jobs are spread over VMs; see --max-per-vm
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// The most jobs of the same --group that may share one VM
    #[arg(long, value_name = "N", requires = "group", default_value_t = 1)]
    max_per_vm: u32,
}

impl Needs {
    pub(crate) fn request(self, job_id: String) -> anyhow::Result<current::PlaceRequest> {
        self.resources
            .iter()
            .filter_map(|(name, amount)| fleetfit_core::unit_warning(name, amount))
            .for_each(notice);
        let mut pools = Vec::from_iter(self.pool.iter().map(|name| name.trim().to_owned()));
        Ok(message!(current::PlaceRequest {
            job_id,
            resources: map("resource", self.resources)?,
            pool: pools.pop_if(|_| self.pool.len() == 1).unwrap_or_default(),
            pools,
            ports: self.port,
            labels: map("label", self.label)?,
            expected_duration: self.expected_duration,
            selector: map("selector", self.selector)?,
            group: self
                .group
                .map(|name| message!(current::JobGroup { name, max_per_vm: self.max_per_vm }))
        }))
    }
}

pub(crate) fn duration(text: &str) -> anyhow::Result<prost_types::Duration> {
    Ok(humantime::parse_duration(text)?.try_into()?)
}
