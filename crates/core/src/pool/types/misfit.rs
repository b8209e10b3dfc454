//! Says why a job suits none of a pool's types.

use crate::{JobSpec, PoolSpec, Reason, Refusal};

/// The refusal for a job that can run on none of the pool's types. It names the first obstacle.
pub(crate) fn misfit(spec: &PoolSpec, job: &JobSpec) -> Refusal {
    let (id, pool, all) = (&job.id, &spec.name, &spec.vm_types);
    for (name, need) in job.resources.iter() {
        if all.iter().all(|vm_type| vm_type.capacity.get(name).millis() == 0) {
            let known = all.iter().flat_map(|vm_type| vm_type.capacity.iter());
            let known: std::collections::BTreeSet<_> = known.map(|(n, _)| n.as_str()).collect();
            return Reason::UnknownResource.refuse(format!(
                "job {id} needs {name}={need}, but pool \"{pool}\" has no such resource; it has {}",
                Vec::from_iter(known).join(", ")
            ));
        }
    }
    let selected: Vec<_> = all.iter().filter(|vm_type| vm_type.is_selected_by(job)).collect();
    if let Some(selector) = job.selector().filter(|_| selected.is_empty()) {
        return Reason::NoMatchingType.refuse(format!(
                "the selector of job {id} is {selector}, but no VM type in pool \"{pool}\" has those labels"
            ));
    }
    let which = if selected.len() < all.len() { "selected VM" } else { "VM" };
    for (name, need) in job.resources.iter() {
        let largest = selected.iter().max_by_key(|vm_type| vm_type.usable_of(name));
        let largest = largest.expect("some type is selected");
        let (most, reserved) = (largest.usable_of(name), largest.reserved.get(name));
        if need > most {
            let note = match reserved.millis() {
                0 => String::new(),
                _ => format!(" once {reserved} is reserved"),
            };
            return Reason::JobTooLarge.refuse(format!(
                    "job {id} needs {name}={need}, but the largest {which} in pool \"{pool}\" has {most}{note}"
                ));
        }
        if !selected.iter().any(|vm_type| vm_type.holds(name, need)) {
            return Reason::InvalidResources.refuse(format!(
                    "job {id} needs {name}={need}, but {name} comes as separate devices in pool \"{pool}\"; \
                 ask for a fraction of one, or for a whole number"
                ));
        }
    }
    Reason::JobTooLarge.refuse(format!(
        "job {id} needs {}, but no one {which} in pool \"{pool}\" has all of that",
        job.resources
    ))
}
