//! Two things that make the daemon's replies cheap: small buffers, and messages that are already encoded.

use std::marker::PhantomData;

use prost::DecodeError;
use prost::bytes::{Buf, BufMut};
use prost::encoding::{DecodeContext, WireType, skip_field};
use tonic::codec::{BufferSettings, Codec};
use tonic_prost::{ProstDecoder, ProstEncoder};

/// Any message, in its encoded form. It is only for sending: decoding gives an empty message.
#[derive(Clone, Debug, Default)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Encoded(pub Vec<u8>);

impl prost::Message for Encoded {
    fn encode_raw(&self, buffer: &mut impl BufMut) {
        buffer.put_slice(&self.0);
    }

    fn merge_field(
        &mut self,
        tag: u32,
        kind: WireType,
        buffer: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        skip_field(kind, tag, buffer, context)
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

/// A codec with small buffers. tonic's own codec begins each call with two buffers of 8 KiB, although most messages
/// have under 200 bytes.
pub(crate) struct SmallBuffers<T, U>(BufferSettings, PhantomData<(T, U)>);

impl<T, U> Default for SmallBuffers<T, U> {
    fn default() -> Self {
        Self(BufferSettings::new(256, 32 << 10), PhantomData)
    }
}

impl<T: prost::Message + 'static, U: prost::Message + Default + 'static> Codec
    for SmallBuffers<T, U>
{
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = ProstDecoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(self.0)
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(self.0)
    }
}
