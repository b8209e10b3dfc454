//! The warnings that a test's own thread logs.

use std::cell::RefCell;
use std::io;
use std::sync::Once;

thread_local!(static LOGGED: RefCell<Vec<String>> = RefCell::default());

pub(crate) struct Warnings(());

impl Warnings {
    pub(crate) fn capture() -> Self {
        // With a subscriber for each thread, a thread that has none can turn a line off for all.
        static SUBSCRIBE: Once = Once::new();
        let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
        SUBSCRIBE.call_once(|| subscriber.with_ansi(false).with_writer(|| Self(())).init());
        LOGGED.take();
        Self(())
    }

    /// The lines since the last call.
    pub(crate) fn take(&self) -> Vec<String> {
        LOGGED.take()
    }
}

impl io::Write for Warnings {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        LOGGED.with_borrow_mut(|lines| lines.push(String::from_utf8_lossy(line).into()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
