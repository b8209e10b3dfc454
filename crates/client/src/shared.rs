//! What all of one client's tasks use.

use std::time::Duration;

use crate::Options;
use crate::calls::Calls;
use crate::renewer::Renewer;
use crate::tracker::Tracker;

pub(crate) struct Shared {
    pub(crate) calls: Calls,
    pub(crate) tracker: Tracker,
    pub(crate) renewer: Renewer,
    pub(crate) patience: Duration,
}

impl Shared {
    pub(crate) fn new(calls: Calls, options: &Options) -> Self {
        let (tracker, renewer) = (Tracker::new(options.clone()), Renewer::new(options.clone()));
        Self { calls, tracker, renewer, patience: options.patience }
    }
}
