//! A handle on a task, or on an array of tasks. The daemon runs the task, so dropping the handle does not end it.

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

/// A handle on a task, or on an array of tasks. Dropping it does not end the task.
#[derive(Clone)]
pub struct Task {
    client: Client,
    id: String,
    notes: Vec<String>,
}

impl Client {
    /// Returns a handle on a task that any program has submitted. An array's name stands for all of its tasks.
    pub fn task(&self, id: impl Into<String>) -> Task {
        Task { client: self.clone(), id: id.into(), notes: Vec::new() }
    }

    /// Lists tasks, joining all pages. It needs only the role `read`.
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

    /// Notes from the submission, such as which files were not copied, or that it repeated an earlier submission.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Returns the present state of the task, or of each task of the array, with its attempts.
    pub async fn list(&self) -> Result<Vec<current::Task>, Error> {
        if self.id.is_empty() {
            return Err(Error::invalid("a task's id cannot be empty"));
        }
        self.client.tasks(message!(current::ListTasksRequest { task_id: self.id.clone() })).await
    }

    /// Waits until the task, or every task of the array, has ended. The wait lasts through any outage of the daemon. A
    /// failed task is not an error here, so check the reply's `counts`, or the `exit_code` of its `task`.
    pub async fn wait(&self) -> Result<current::WaitTaskResponse, Error> {
        let (mut updates, mut last) = (self.progress(), Default::default());
        while let Some(update) = updates.next().await? {
            last = update;
        }
        Ok(last)
    }

    /// Streams the state of the task or the array, at once and after each change, until it has ended.
    pub fn progress(&self) -> Updates<current::WaitTaskResponse> {
        let request = message!(current::WaitTaskRequest { task_id: self.id.clone() });
        let open = async |mut api: Api, request| api.tasks.wait_task(request).await;
        Updates::start(&self.client, request, true, open, |request, update| {
            request.task_id.clone_from(&update.exact_id)
        })
    }

    /// Streams the log of one task's latest attempt. With `follow`, the stream waits for more, and goes on through
    /// later attempts, until the task has ended.
    pub fn log(&self, follow: bool) -> Updates<current::ReadLogResponse> {
        self.log_of_attempt(0, follow)
    }

    /// As [`Task::log`], but starts at the given attempt, counted from one.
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

    /// Downloads the outputs of a task that has ended into a folder. Each task of an array gets its own folder there,
    /// such as `sweep.7`. If anything is missing, this fetches the rest and then fails. Otherwise it returns any notes
    /// for the user.
    pub async fn fetch(&self, to: impl Into<PathBuf>) -> Result<Vec<String>, Error> {
        self.fetch_attempt(0, to).await
    }

    /// As [`Task::fetch`], for the given attempt, counted from one. That can be an attempt from before a rerun.
    pub async fn fetch_attempt(
        &self,
        attempt: u32,
        to: impl Into<PathBuf>,
    ) -> Result<Vec<String>, Error> {
        let tasks = self.list().await?;
        fetch::all(self, tasks, attempt, to.into()).await
    }

    /// Cancels the task or the array, and returns how many tasks it cancelled. A running task may not have stopped yet;
    /// [`Task::wait`] waits for that.
    pub async fn cancel(&self) -> Result<u64, Error> {
        let request = message!(current::CancelTaskRequest { task_id: self.id.clone() });
        let cancel = async |mut api: Api, request| api.tasks.cancel_task(request).await;
        Ok(self.client.call_about_tasks(Repeat::IsSafe, request, cancel).await?.task_count as u64)
    }

    /// Runs a task that has ended again, or the failed and cancelled tasks of an array. With `all`, the array's tasks
    /// that succeeded run again too. Returns how many tasks were queued.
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
