//! The changes to the mock cloud that are not yet in its file.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The text that has yet to be written. It is buffered separately from the file, so that a hung disk blocks only the
/// calls that wait for a write.
#[derive(Default)]
pub(super) struct Unwritten {
    text: Vec<u8>,
    /// Whether the text replaces the whole file, instead of being appended to it.
    is_whole: bool,
    /// How many lines the file will have once the text is written.
    lines: usize,
}

/// A machine's number, and its new record or `None` once it is gone.
#[derive(Serialize, Deserialize)]
pub(super) struct Line<M>(pub(super) u64, pub(super) Option<M>);

impl Unwritten {
    /// An empty buffer for a file that already has this many lines.
    pub(super) fn after(lines: usize) -> Self {
        Self { lines, ..Self::default() }
    }

    /// A buffer that replaces the whole file, with one line for each machine.
    fn whole(machines: &BTreeMap<u64, impl Serialize>, last: u64) -> Self {
        let mut whole = Self { is_whole: true, ..Self::default() };
        whole.append(last, None::<()>);
        machines.iter().for_each(|(number, machine)| whole.append(*number, Some(machine)));
        whole
    }

    /// Adds a line. The line break comes first, so that a partly written line does not spoil the next one.
    pub(super) fn append(&mut self, number: u64, machine: Option<impl Serialize>) {
        self.lines += 1;
        self.text.push(b'\n');
        serde_json::to_writer(&mut self.text, &Line(number, machine)).expect("a machine encodes");
    }

    pub(super) fn compact(&mut self, machines: &BTreeMap<u64, impl Serialize>, last: u64) {
        if self.lines > 10_000 + 4 * machines.len() {
            *self = Self::whole(machines, last);
        }
    }

    pub(super) fn take(&mut self) -> (Vec<u8>, bool) {
        (std::mem::take(&mut self.text), std::mem::take(&mut self.is_whole))
    }
}
