//! A handle on a task, or on an array of them. The daemon sees tasks through, so dropping it ends nothing.

mod calls;
mod fetch;
mod request;
mod updates;

use std::path::PathBuf;

use fleetfit_proto::{MAX_BATCH, current, message};

use crate::{Api, Client, Error};
pub(crate) use calls::{Repeat, patiently};
pub use request::TaskRequest;
pub use updates::Updates;

#[derive(Clone)]
pub struct Task {
    client: Client,
    id: String,
    notes: Vec<String>,
}

impl Client {
    /// A handle on a task that was submitted earlier, by any program. An array's name stands for all its tasks.
    pub fn task(&self, id: impl Into<String>) -> Task {
        Task { client: self.clone(), id: id.into(), notes: Vec::new() }
    }

    /// Every page of a listing of tasks. It needs only the role `read`.
    pub async fn tasks(
        &self,
        mut request: current::ListTasksRequest,
    ) -> Result<Vec<current::Task>, Error> {
        let mut all = Vec::new();
        request.page_size = MAX_BATCH as i32;
        loop {
            let list = async |mut api: Api, request| api.tasks.list_tasks(request).await;
            let page = self.call_about_tasks(Repeat::IsSafe, request.clone(), list).await?;
            all.extend(page.tasks);
            if page.next_page_token.is_empty() {
                return Ok(all);
            }
            request.page_token = page.next_page_token;
        }
    }
}

impl Task {
    /// The task's id, or the array's name.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// What its submitter should know, such as which files were not copied, or that it repeats an earlier one.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// The task, or each task of the array, with its attempts.
    pub async fn list(&self) -> Result<Vec<current::Task>, Error> {
        if self.id.is_empty() {
            return Err(Error::invalid("a task's id cannot be empty"));
        }
        self.client.tasks(message!(current::ListTasksRequest { task_id: self.id.clone() })).await
    }

    /// Waits until it has ended, or all of the array has, through any outage of the daemon. A task that has
    /// failed is no error here: look at the `counts`, or at the `exit_code` of the `task`.
    pub async fn wait(&self) -> Result<current::WaitTaskResponse, Error> {
        let (mut updates, mut last) = (self.progress(), Default::default());
        while let Some(update) = updates.next().await? {
            last = update;
        }
        Ok(last)
    }

    /// How it stands, now and after each change, until it has ended.
    pub fn progress(&self) -> Updates<current::WaitTaskResponse> {
        let request = message!(current::WaitTaskRequest { task_id: self.id.clone() });
        let open = async |mut api: Api, request| api.tasks.wait_task(request).await;
        Updates::start(&self.client, request, true, open, |request, update| {
            request.task_id.clone_from(&update.exact_id)
        })
    }

    /// The log of one task's latest attempt. With `follow` it waits for more, and goes on through later
    /// attempts, until the task has ended.
    pub fn log(&self, follow: bool) -> Updates<current::ReadLogResponse> {
        self.log_of_attempt(0, follow)
    }

    /// The same from a given attempt, counted from one.
    pub fn log_of_attempt(&self, attempt: u32, follow: bool) -> Updates<current::ReadLogResponse> {
        let request =
            message!(current::ReadLogRequest { task_id: self.id.clone(), attempt, follow });
        let open = async |mut api: Api, request| api.tasks.read_log(request).await;
        Updates::start(&self.client, request, follow, open, |request, part| {
            request.task_id.clone_from(&part.exact_id);
            if request.attempt != part.attempt {
                (request.attempt, request.stdout_offset, request.stderr_offset) =
                    (part.attempt, 0, 0);
            }
            request.stdout_offset += part.stdout.len() as u64;
            request.stderr_offset += part.stderr.len() as u64;
        })
    }

    /// Puts the outputs of a task that has ended in a folder. Each task of an array gets a folder there, such as
    /// `sweep.7`. It fetches all that it can, and fails if anything is missing. Otherwise it returns notes.
    pub async fn fetch(&self, to: impl Into<PathBuf>) -> Result<Vec<String>, Error> {
        self.fetch_attempt(0, to).await
    }

    /// The same for a given attempt, counted from one, such as one from before the task was run again.
    pub async fn fetch_attempt(
        &self,
        attempt: u32,
        to: impl Into<PathBuf>,
    ) -> Result<Vec<String>, Error> {
        let tasks = self.list().await?;
        fetch::all(self, tasks, attempt, to.into()).await
    }

    /// Returns how many tasks it cancelled. One that runs has yet to stop; [`Task::wait`] waits for that.
    pub async fn cancel(&self) -> Result<u64, Error> {
        let request = message!(current::CancelTaskRequest { task_id: self.id.clone() });
        let cancel = async |mut api: Api, request| api.tasks.cancel_task(request).await;
        Ok(self.client.call_about_tasks(Repeat::IsSafe, request, cancel).await?.task_count as u64)
    }

    /// Runs a task that has ended again, or an array's failed and cancelled ones. With `all`, an array's
    /// other ended tasks run again too. Returns how many will.
    pub async fn rerun(&self, all: bool) -> Result<u64, Error> {
        let request = message!(current::RerunTaskRequest { task_id: self.id.clone(), all });
        let rerun = async |mut api: Api, request| api.tasks.rerun_task(request).await;
        Ok(self.client.call_about_tasks(Repeat::IsUnsafe, request, rerun).await?.task_count as u64)
    }

    /// Removes a task or an array that has ended, with its logs and files. Returns the number of tasks.
    pub async fn forget(&self) -> Result<u64, Error> {
        let request = message!(current::ForgetTaskRequest { task_id: self.id.clone() });
        let forget = async |mut api: Api, request| api.tasks.forget_task(request).await;
        Ok(self.client.call_about_tasks(Repeat::IsUnsafe, request, forget).await?.task_count as u64)
    }
}
