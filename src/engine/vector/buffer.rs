//! Large buffers that start on a cache line.

use arrow::buffer::Buffer;

const LINE: usize = 64;

/// Builds an Arrow buffer of a size that is known in advance.
///
/// Arrow's own builder asks the allocator for alignment. glibc then cannot put a new buffer where
/// one of the same size was freed, and a cache that turns over grows to several times its size.
pub struct BufferBuilder {
    bytes: Vec<u8>,
    start: usize,
}

impl BufferBuilder {
    /// At most `capacity` bytes may be added, or the buffer loses its alignment.
    pub fn new(capacity: usize) -> Self {
        let mut bytes = Vec::<u8>::with_capacity(capacity + LINE);
        let start = bytes.as_ptr().addr().wrapping_neg() % LINE;
        bytes.resize(start, 0);
        Self { bytes, start }
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub fn pad_to(&mut self, len: usize) {
        self.bytes.resize(self.start + len, 0);
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }

    pub fn finish(self) -> Buffer {
        Buffer::from_vec(self.bytes).slice(self.start)
    }
}
