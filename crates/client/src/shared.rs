//! The state that all of one client's tokio tasks share.

use crate::Options;
use crate::calls::Calls;
use crate::renewer::Renewer;
use crate::retry::Line;
use crate::tracker::Tracker;

pub(crate) struct Shared {
    pub(crate) calls: Calls,
    pub(crate) tracker: Tracker,
    pub(crate) renewer: Renewer,
    /// A separate connection for calls about tasks, so that no place or release waits behind a task's files.
    pub(crate) task_line: Line,
    pub(crate) options: Options,
}

impl Shared {
    pub(crate) fn new(calls: Calls, options: &Options) -> Self {
        let (tracker, renewer) = (Tracker::new(options.clone()), Renewer::new());
        Self {
            calls,
            tracker,
            renewer,
            task_line: Line::new(options.clone()),
            options: options.clone(),
        }
    }
}
