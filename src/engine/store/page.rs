//! Pages of 4 KB, each of which ends in a checksum.

use bytemuck::{Pod, Zeroable};

pub const PAGE: usize = 4096;
pub const PAYLOAD: usize = PAGE - 4;

#[derive(Clone, Copy)]
#[repr(C, align(4096))]
pub struct Page {
    pub payload: [u8; PAYLOAD],
    pub checksum: [u8; 4],
}

// SAFETY: a page is 4,096 plain bytes with no padding.
#[allow(unsafe_code)]
unsafe impl Zeroable for Page {}
// SAFETY: as above.
#[allow(unsafe_code)]
unsafe impl Pod for Page {}

/// Bytes laid out in the payloads of pages.
#[derive(Default)]
pub struct PageBuffer {
    pages: Vec<Page>,
    len: usize,
}

impl PageBuffer {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn extend(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let page = self.len / PAYLOAD;
            let at = self.len % PAYLOAD;
            if page == self.pages.len() {
                self.pages.reserve_exact(if page == self.pages.capacity() {
                    page / 4 + 16
                } else {
                    0
                });
                self.pages.push(Page::zeroed());
            }
            let (now, later) = bytes.split_at(bytes.len().min(PAYLOAD - at));
            self.pages[page].payload[at..at + now.len()].copy_from_slice(now);
            self.len += now.len();
            bytes = later;
        }
    }

    pub fn pad_to_page(&mut self) {
        self.extend(&[0; PAYLOAD][..self.len.next_multiple_of(PAYLOAD) - self.len]);
    }

    /// The pages that are full.
    pub fn pages_mut(&mut self) -> &mut [Page] {
        &mut self.pages[..self.len / PAYLOAD]
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }
}
