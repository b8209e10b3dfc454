//! What a document's `resources` ask of the fleet.

use std::sync::Arc;

use fleetfit_core::{JobId, JobSpec, Name, PoolSpec, Quantity, Quoted, Resources, Rules, VmType};

use crate::Error;
use crate::class::class_of;
use crate::document::Kept;
use crate::error::Result;

/// The keys of `backend_parameters` that fleetfit supports.
pub(crate) const PARAMETERS: [&str; 3] = ["pool", "gpu", "exact_size"];
/// The job of every TES task has this label, so that a listing can skip other tasks quickly.
pub(crate) const LABEL: (&str, &str) = ("fleetfit/api", "tes");
const DEFAULT_CORES: u32 = 1;
const DEFAULT_RAM_GB: f64 = 2.0;
/// The least memory that a task gets, since podman's own memory counts towards the task's.
const LEAST_RAM_GB: f64 = 0.125;
/// The spec says only "gigabytes". Nextflow and Cromwell mean GiB, and a client that means GB gets a little extra.
const GB: f64 = (1u64 << 30) as f64;

#[derive(Default)]
pub(crate) struct Parameters {
    pub(crate) exact_size: bool,
    /// The pool to run in. Empty for the default pool.
    pub(crate) pool: Name,
    gpu: Quantity,
}

/// Reads the backend parameters. As the spec requires, keys are case-insensitive, and unknown keys are removed.
pub(crate) fn take_parameters(Kept { document, warnings }: &mut Kept) -> Result<Parameters> {
    let (mut found, Some(resources)) = (Parameters::default(), &mut document.resources) else {
        return Ok(Parameters::default());
    };
    if resources.zones.as_ref().is_some_and(|zones| !zones.is_empty()) {
        warnings.push(
            "resources.zones was ignored; the backend parameter pool chooses where a task runs"
                .into(),
        );
    }
    let mut given = resources.backend_parameters.take().unwrap_or_default();
    let unknown = given.extract_if(.., |key, _| !PARAMETERS.contains(&&*key.to_lowercase()));
    let unknown = Vec::from_iter(unknown.map(|(key, _)| Quoted(&key).to_string()));
    if !unknown.is_empty() {
        let problem = format!(
            "{} is not supported; the keys are {}",
            unknown[..unknown.len().min(20)].join(", "),
            PARAMETERS.join(", ")
        );
        if resources.backend_parameters_strict == Some(true) {
            return Err(Error::in_field("resources.backend_parameters", problem));
        }
        warnings.push(format!("resources.backend_parameters: {problem}"));
    }
    for (key, value) in &given {
        let (key, value) = (key.to_lowercase(), value.trim());
        let field = format!("resources.backend_parameters.{key}");
        match &*key {
            "pool" => found.pool = value.into(),
            "gpu" => found.gpu = value.parse().map_err(|cause| Error::in_field(&field, cause))?,
            _ => {
                let is_set = value.to_lowercase().parse();
                found.exact_size =
                    is_set.map_err(|_| Error::in_field(&field, "must be true or false"))?
            }
        }
    }
    resources.backend_parameters = Some(given).filter(|it| !it.is_empty());
    Ok(found)
}

pub(crate) fn job(kept: &Kept, parameters: &Parameters, pool: &PoolSpec) -> Result<JobSpec> {
    let (usual, document) = (Default::default(), &kept.document);
    let given = document.resources.as_ref().unwrap_or(&usual);
    let cores = given.cpu_cores.filter(|it| *it > 0).unwrap_or(DEFAULT_CORES);
    let ram = amount("ram_gb", given.ram_gb)?.unwrap_or(DEFAULT_RAM_GB).max(LEAST_RAM_GB);
    let bytes = |gb: f64| Quantity::from_millis(((gb * GB).ceil() as u64).saturating_mul(1000));
    let is_counted = |name: &str| {
        pool.vm_types.iter().any(|it| it.capacity.get(&name.into()) > Quantity::default())
    };
    let needs = [
        ("cpu_cores", "cpu", Quantity::from_millis(u64::from(cores) * 1000)),
        ("ram_gb", "memory", bytes(ram)),
        ("disk_gb", "disk", bytes(amount("disk_gb", given.disk_gb)?.unwrap_or(0.0))),
        ("backend_parameters.gpu", "gpu", parameters.gpu),
    ];
    let needs = needs.into_iter().filter(|(_, name, need)| {
        *need > Quantity::default() && (*name == "gpu" || is_counted(name))
    });
    let needs = Vec::from_iter(needs);
    let types = Vec::from_iter(
        pool.vm_types.iter().filter(|it| !it.spot || given.preemptible == Some(true)),
    );
    if types.is_empty() {
        return Err(Error::in_field(
            "resources.preemptible",
            format!("must be true, since the pool {} has only spot VMs", pool.name),
        ));
    }
    for (field, name, need) in &needs {
        let most =
            types.iter().map(|it| it.usable().get(&(*name).into())).max().unwrap_or_default();
        if *need > most {
            let problem = format!(
                "the task needs {name}={need}, and no VM that it may use in the pool {} has more than {most}",
                pool.name
            );
            return Err(Error::in_field(&format!("resources.{field}"), problem));
        }
    }
    let resources =
        Resources::parse(needs.iter().map(|(_, name, need)| (name, format!("{}m", need.millis()))));
    let resources = resources.map_err(|cause| Error::in_field("resources", cause))?;
    let class = document.name.as_deref().and_then(class_of);
    let selector = (given.preemptible != Some(true))
        .then(|| [(VmType::SPOT_LABEL, "false")].into_iter().collect());
    Ok(JobSpec {
        pool: pool.name.clone(),
        labels: class
            .as_deref()
            .map(|class| (&*pool.policy.class_label, class))
            .into_iter()
            .chain([LABEL])
            .collect(),
        rules: selector.map(|selector| Arc::new(Rules { selector, ..Rules::default() })),
        ..JobSpec::new(JobId::new("task").expect("the id is short"), resources)
    })
}

/// Checks an amount from `resources`. Zero counts as not given, and a negative amount is an error.
fn amount(field: &str, given: Option<f64>) -> Result<Option<f64>> {
    match given {
        Some(amount) if amount < 0.0 => {
            Err(Error::in_field(&format!("resources.{field}"), "must not be negative"))
        }
        _ => Ok(given.filter(|it| *it > 0.0)),
    }
}
