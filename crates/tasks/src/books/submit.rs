//! Accepts a submission, or recognises it as a repeat.

use fleetfit_config::TaskSettings;
use fleetfit_core::{Fleet, JobId, Name, Reason, RecordKey, Timestamp, Verdict};

use super::stored::{LAYER, encode};
use super::{Books, Submission, Submitted, Summary};
use crate::error::{Result, size};
use crate::store::Blob;
use crate::{ErrorKind, Request};

/// The checks that a new submission must pass, besides the fleet's own checks of its job.
pub(crate) struct Admission<'a> {
    pub(crate) settings: &'a TaskSettings,
    /// Given the submission's pool, fails if that pool cannot run commands, or if the store does not work.
    pub(crate) check: &'a dyn Fn(&Name) -> Result<()>,
}

impl Books {
    /// Returns the earlier submission that this one repeats. Otherwise checks that this one would be accepted, and
    /// returns `None`. `has_fingerprint` is false while the inputs are still to be read, and until then nothing counts
    /// as a repeat.
    pub(crate) fn admit(
        &self,
        request: &mut Request,
        (input_bytes, has_fingerprint): (u64, bool),
        admission: &Admission,
        fleet: &mut Fleet,
        now: Timestamp,
    ) -> Result<Option<Summary>> {
        request.job.pool = fleet.pool_for(request.job.team(), &request.job.pool)?;
        let known = self.index.requests.get(&request.key()).or(self.index.names.get(&request.name));
        if let Some(earlier) = known.map(|serial| self.submissions[serial].given()) {
            return match earlier.request.differs_from(request) {
                _ if earlier.request.job.team() != request.job.team() => {
                    Err(ErrorKind::Exists.error(format!("the name {:?} is taken; use another", request.name)))
                }
                _ if !has_fingerprint => Ok(None),
                None => self.summary(&earlier.name, fleet).map(Some),
                Some(part) => Err(ErrorKind::Exists.error(format!(
                    "task {0:?} was already submitted with {part}; use another name, or `fleetfit forget {0}` first",
                    earlier.name
                ))),
            };
        }
        (admission.check)(&request.job.pool)?;
        if let Some((own, longest)) = request.timeout.zip(fleet.longest_run(&request.job.pool)) {
            fleetfit_text::check_timeout(own, longest)
                .map_err(|it| ErrorKind::Invalid.error(it))?;
        }
        let mut job = request.job.clone();
        let name = if request.name.is_empty() { "task" } else { &request.name };
        job.id = self.unused_job_id(name.into(), fleet);
        let explanation = fleet.explain_on_terms(job, request.terms(), now);
        match explanation.map(|it| (it.queues, it.verdict)) {
            Ok((false, Verdict::Refused(refusal))) | Err(refusal)
                if request.no_queue || refusal.reason != Reason::QueueFull =>
            {
                Err(refusal.into())
            }
            _ => self.check_room(request, input_bytes, admission.settings).map(|()| None),
        }
    }

    fn check_room(
        &self,
        request: &Request,
        input_bytes: u64,
        settings: &TaskSettings,
    ) -> Result<()> {
        let remedy = "`fleetfit forget` those that have ended, wait for them to expire, or raise";
        let (kept, new) =
            (self.index.counts.total(), request.array.as_ref().map_or(1, |it| it.iter().count()));
        let is_full = [
            kept + new as u64 > settings.max_tasks,
            self.index.stored_bytes + input_bytes >= settings.max_total,
        ];
        if is_full.contains(&true) && !request.job.team().is_empty() {
            let limit = if is_full[0] { "tasks.max_tasks" } else { "tasks.max_total" };
            return Err(ErrorKind::Full.error(format!(
                "there is no room under a limit that all teams share; {remedy} {limit}"
            )));
        } else if is_full[0] {
            return Err(ErrorKind::Full.error(format!(
                "{kept} tasks are kept, and {new} more would pass the limit of {}; {remedy} tasks.max_tasks",
                settings.max_tasks
            )));
        } else if is_full[1] {
            return Err(ErrorKind::Full.error(format!(
                "tasks' logs and files take {}, which leaves no room under the limit of {}; {remedy} tasks.max_total",
                size(self.index.stored_bytes),
                size(settings.max_total)
            )));
        }
        Ok(())
    }

    /// Adds a submission, or returns the earlier one that it repeats. `folder` is a new random name, under which the
    /// inputs have been stored.
    pub(crate) fn submit(
        &mut self,
        mut request: Request,
        (folder, inputs): (Name, Option<Blob>),
        admission: &Admission,
        fleet: &mut Fleet,
        now: Timestamp,
    ) -> Result<Summary> {
        let input_bytes = inputs.as_ref().map_or(0, |blob| blob.size);
        if let Some(earlier) =
            self.admit(&mut request, (input_bytes, true), admission, fleet, now)?
        {
            return Ok(earlier);
        }
        let serial = self.next_serial();
        let name: Name = match request.name.is_empty() {
            true => format!("task-{}", &folder[..12]).into(),
            false => request.name.clone(),
        };
        // Cloning drops the spare capacity that the request's vectors got while they were being read.
        let request = request.clone();
        let given = Submitted { serial, name: name.clone(), created: now, request, folder, inputs };
        fleet.put_record(RecordKey::new(LAYER, serial, 0), encode(&given), now);
        self.add(Submission::new(given));
        self.summary(&name, fleet).map(|summary| Summary { is_new: true, ..summary })
    }

    /// The serial for a new submission. The serial of a forgotten warm task is not reused until the layer above has
    /// heard that the task is gone.
    pub(super) fn next_serial(&self) -> u64 {
        let in_use = self.submissions.keys().next_back().max(self.news.warm.last());
        in_use.copied().unwrap_or(0).max(self.hold.last_serial) + 1
    }

    /// Returns this job id, with a suffix such as `+1` if a live job already has it.
    pub(super) fn unused_job_id(&self, mut id: String, fleet: &Fleet) -> JobId {
        let length = id.len();
        for tries in 1u64.. {
            let job_id = JobId::new(&id).expect("a task's name is short");
            if !fleet.job(&job_id).is_ok_and(|job| job.state.is_live()) {
                return job_id;
            }
            id.replace_range(length.., &format!("+{tries}"));
        }
        unreachable!("the fleet has fewer jobs than there are numbers")
    }
}
