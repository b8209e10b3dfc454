//! Prints the doctor's findings: line by line as they come, or all at the end as JSON.

use std::cell::RefCell;
use std::io::Write;
use std::sync::mpsc;
use std::thread::JoinHandle;

use fleetfit_doctor::{Line, Outcome, Report};
use serde_json::json;

use crate::output::{Notes, json_line, plain};

/// Collects and prints findings. A separate thread does the writing, so that a blocked pager cannot hold up the trial
/// and keep its VM running.
pub(super) struct Printer {
    is_json: bool,
    lines: RefCell<Vec<Line>>,
    console: RefCell<Option<String>>,
    out: mpsc::Sender<String>,
    writer: JoinHandle<()>,
    notes: Notes,
}

impl Printer {
    pub(super) fn new(is_json: bool) -> Self {
        let (out, texts) = mpsc::channel::<String>();
        let writer = std::thread::spawn(|| {
            texts.into_iter().for_each(|text| _ = writeln!(std::io::stdout(), "{text}"))
        });
        let (lines, console) = Default::default();
        Self { is_json, lines, console, out, writer, notes: Notes::start() }
    }

    pub(super) fn has_failures(&self) -> bool {
        self.failures() > 0
    }

    /// Prints any remaining output, and returns how many checks failed.
    pub(super) fn finish(self) -> usize {
        let failures = self.failures();
        if self.is_json {
            let all = json!({"ok": failures == 0, "checks": *self.lines.borrow(), "console": *self.console.borrow()});
            _ = self.out.send(json_line(&all));
        }
        drop(self.out);
        _ = self.writer.join();
        failures
    }

    fn failures(&self) -> usize {
        self.lines.borrow().iter().filter(|it| it.finding.outcome == Outcome::Failed).count()
    }

    fn print(&self, text: String) {
        if !self.is_json {
            _ = self.out.send(text);
        }
    }
}

impl Report for Printer {
    fn line(&self, line: Line) {
        let (finding, mut lines) = (&line.finding, self.lines.borrow_mut());
        if let Some(pool) =
            line.pool.as_ref().filter(|_| lines.last().is_none_or(|last| last.pool != line.pool))
        {
            self.print(format!("\npool {}", plain(pool)));
        }
        let outcome = match finding.outcome {
            Outcome::Passed => "passed",
            Outcome::Failed => "FAILED",
            _ => "cannot tell",
        };
        let time = line.seconds.map(|it| format!(" ({it:.1}s)")).unwrap_or_default();
        self.print(format!("{outcome:<13}{:<13}{}{time}", line.check, plain(&finding.detail)));
        finding
            .remedy
            .iter()
            .for_each(|remedy| self.print(format!("{:<26}to do: {}", "", plain(remedy))));
        lines.push(line);
    }

    fn note(&self, text: &str) {
        self.notes.add(text);
    }

    fn console(&self, log: &str) {
        let lines =
            String::from_iter(log.lines().map(|line| format!("  | {}\n", plain(line.trim_end()))));
        self.print(format!("\nThe end of the VM's console log:\n{lines}"));
        *self.console.borrow_mut() = Some(log.into());
    }
}
