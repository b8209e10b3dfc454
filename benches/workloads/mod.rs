//! The real traces and prices that docs/concepts/simulator.md describes, for the benchmarks of cost.

use std::fs::{self, File};

use fleetfit_core::{Price, VmType};
use fleetfit_sim::trace::{self, ReadOptions, Trace, TraceBuilder};

pub(crate) type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

pub(crate) const TRACES: [(&str, &str); 3] =
    [("azure", "cpu=32,memory=131072"), ("philly", "gpu=8"), ("ricc", "cpu=8")];

pub(crate) struct Folder(String);

impl Folder {
    /// With the arguments that follow it.
    pub(crate) fn from_arguments() -> Result<(Self, Vec<String>)> {
        let mut arguments = std::env::args().skip(1).filter(|arg| arg != "--bench");
        Ok((Self(arguments.next().ok_or("give the folder of traces")?), arguments.collect()))
    }

    pub(crate) fn trace(&self, name: &str, capacity: &str) -> Result<Trace> {
        let options = ReadOptions { capacities: vec![capacity.parse()?], ..Default::default() };
        Ok(trace::read(File::open(format!("{}/{name}.csv.gz", self.0))?, &options)?)
    }

    /// The m6i, c6i and r6i types, with 0.25 CPU and 1 GiB reserved on each.
    pub(crate) fn sixteen_types(&self) -> Result<Vec<VmType>> {
        let of_row = |row: &str| {
            let [name, cpu, memory, _, _, price] = row.split(',').collect::<Vec<_>>()[..] else {
                return Err(row.into());
            };
            let vm_type = priced(name, &format!("cpu={cpu},memory={memory}"), price.parse()?)?;
            Ok(VmType { reserved: "cpu=0.25,memory=1024".parse()?, ..vm_type })
        };
        let is_wanted = |row: &&str| ["m6i.", "c6i.", "r6i."].iter().any(|it| row.starts_with(it));
        fs::read_to_string(format!("{}/ec2-prices.csv", self.0))?
            .lines()
            .filter(is_wanted)
            .map(of_row)
            .collect()
    }
}

pub(crate) fn priced(name: &str, capacity: &str, price: f64) -> Result<VmType> {
    let price = Price::per_hour(price).ok_or("not a price")?;
    Ok(VmType { price, ..VmType::new(name, capacity.parse()?) })
}

/// One job in `step`, from the one with the index `first`.
pub(crate) fn every(trace: &Trace, step: usize, first: usize) -> Trace {
    let mut part = TraceBuilder::new();
    for job in trace.jobs.iter().skip(first).step_by(step) {
        let class = job.class().map(|class| trace.classes[class as usize].as_str());
        part.push(
            None,
            job.arrival,
            job.departure,
            &trace.demands[job.demand as usize],
            class,
            None,
        );
    }
    part.finish()
}
