//! Writes protobuf fields by their numbers. Building a generated message for each job of a batch or a
//! watch, with its dozen strings and its maps, would cost more than deciding where the job goes.

use std::fmt::Display;
use std::io::Write;

use prost::Message;

const VARINT: u64 = 0;
const DELIMITED: u64 = 2;

/// As in proto3, a zero or an empty text is left out.
#[derive(Default)]
pub(in crate::api) struct Encoder(pub(in crate::api) Vec<u8>);

impl Encoder {
    /// With room for about this many jobs.
    pub(in crate::api) fn for_jobs(count: usize) -> Self {
        Self(Vec::with_capacity(192 * count))
    }

    pub(super) fn number(&mut self, field: u64, value: impl Into<i64>) {
        let value = value.into();
        if value != 0 {
            self.varint(field << 3 | VARINT);
            self.varint(value as u64);
        }
    }

    pub(super) fn text(&mut self, field: u64, text: &str) {
        if !text.is_empty() {
            self.nested(field, |out| out.0.extend_from_slice(text.as_bytes()));
        }
    }

    pub(super) fn shown(&mut self, field: u64, value: impl Display) {
        self.nested(field, |out| write!(out.0, "{value}").expect("memory takes any text"));
    }

    pub(super) fn message(&mut self, field: u64, message: &impl Message) {
        self.nested(field, |out| out.merge(message));
    }

    /// Adds the fields of a generated message to the one that is being written.
    pub(super) fn merge(&mut self, message: &impl Message) {
        message.encode(&mut self.0).expect("memory takes any message");
    }

    /// `fill` writes the field's contents.
    pub(super) fn nested(&mut self, field: u64, fill: impl FnOnce(&mut Self)) {
        self.varint(field << 3 | DELIMITED);
        self.0.push(0);
        let start = self.0.len();
        fill(self);
        // The length comes first, and most take one byte.
        let end = self.0.len();
        self.varint((end - start) as u64);
        self.0[start - 1] = self.0[end];
        match self.0.len() - end {
            1 => self.0.truncate(end),
            bytes => {
                self.0.remove(end);
                self.0[start..].rotate_right(bytes - 1);
            }
        }
    }

    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
    }

    /// What was written, as a generated message.
    pub(super) fn decode<M: Message + Default>(&self) -> M {
        M::decode(&self.0[..]).expect("the fields are those of the message")
    }
}

#[cfg(test)]
mod tests {
    use fleetfit_proto::v1;

    use super::*;

    #[test]
    fn writes_what_prost_does_at_every_size_of_length() {
        for (length, max_per_vm) in
            [0, 1, 125, 126, 127, 128, 16_383, 16_384, 1 << 21].into_iter().zip(0..)
        {
            let name: String = ('a'..='z').cycle().take(length).collect();
            let mut out = Encoder::default();
            out.nested(13, |out| {
                out.text(1, &name);
                out.number(2, max_per_vm);
            });
            out.number(19, -3);
            let group = Some(v1::JobGroup { name, max_per_vm });
            assert!(
                out.0 == v1::Job { group, priority: -3, ..Default::default() }.encode_to_vec(),
                "{length}"
            );
        }
    }
}
