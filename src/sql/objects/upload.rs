//! An upload in parts that fits S3's limit on their number, and is aborted unless it is published.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use object_store::{MultipartUpload, PutPayload, PutResult, Result, UploadPart};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::sql::blocking::own_runtime;

/// S3 takes 10,000 parts. This many are sent as the writer makes them, since some servers want all to be of one size.
pub const EVEN_PARTS: u64 = 5000;
/// Each later part has this share of the bytes before it. So the other 5,000 parts multiply the size by e⁵, or 148.
const GROWTH: u64 = 1000;
/// Grown parts are large, and outside the memory limit.
const GROWN_PARTS_AT_ONCE: usize = 2;

/// The object appears only when this is published. The parts of an upload that is never finished would be kept, and billed.
#[derive(Debug)]
pub struct Upload(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    /// `None` once it has been published or aborted.
    upload: Option<Box<dyn MultipartUpload>>,
    sent_parts: u64,
    sent_bytes: u64,
    /// What is too little for a part so far.
    waiting: Vec<Bytes>,
    waiting_bytes: u64,
}

fn has_ended() -> object_store::Error {
    object_store::Error::Generic {
        store: "upload",
        source: "the write has ended".into(),
    }
}

impl State {
    fn send(&mut self) -> UploadPart {
        let part: PutPayload = self.waiting.drain(..).collect();
        self.sent_parts += 1;
        self.sent_bytes += std::mem::take(&mut self.waiting_bytes);
        match &mut self.upload {
            Some(upload) => upload.put_part(part),
            None => std::future::ready(Err(has_ended())).boxed(),
        }
    }
}

impl Upload {
    pub fn new(upload: Box<dyn MultipartUpload>) -> Self {
        let state = State {
            upload: Some(upload),
            sent_parts: 0,
            sent_bytes: 0,
            waiting: Vec::new(),
            waiting_bytes: 0,
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// What takes the bytes. Its `complete` sends the last of them, and no more.
    pub fn writer(&self) -> Box<dyn MultipartUpload> {
        Box::new(Writer {
            state: Arc::clone(&self.0),
            slots: Arc::new(Semaphore::new(GROWN_PARTS_AT_ONCE)),
        })
    }

    fn take(&self) -> Option<Box<dyn MultipartUpload>> {
        self.0.lock().upload.take()
    }

    /// Makes the object appear. The writer must have completed.
    pub async fn publish(self) -> Result<()> {
        debug_assert_eq!(self.0.lock().waiting_bytes, 0);
        let mut upload = self.take().ok_or_else(has_ended)?;
        let outcome = upload.complete().await;
        if outcome.is_err() {
            upload.abort().await.ok();
        }
        outcome.map(drop)
    }

    /// Has the server remove the parts. A failure of that would only hide the error that led here.
    pub async fn abort(self) {
        if let Some(mut upload) = self.take() {
            upload.abort().await.ok();
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(mut upload) = self.take()
            && let Ok(runtime) = own_runtime()
        {
            runtime.spawn(async move { upload.abort().await });
        }
    }
}

#[derive(Debug)]
struct Writer {
    state: Arc<Mutex<State>>,
    slots: Arc<Semaphore>,
}

#[async_trait]
impl MultipartUpload for Writer {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let mut state = self.state.lock();
        state.waiting_bytes += data.content_length() as u64;
        state.waiting.extend(data);
        if state.sent_parts < EVEN_PARTS {
            return state.send();
        }
        let part = (state.waiting_bytes >= state.sent_bytes / GROWTH).then(|| state.send());
        let slots = Arc::clone(&self.slots);
        Box::pin(async move {
            // Bytes that are only kept wait for a slot too, which slows the caller down to the network's pace.
            let _slot = slots.acquire().await;
            match part {
                Some(part) => part.await,
                None => Ok(()),
            }
        })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let last = {
            let mut state = self.state.lock();
            (state.waiting_bytes > 0).then(|| state.send())
        };
        if let Some(last) = last {
            last.await?;
        }
        Ok(PutResult {
            e_tag: None,
            version: None,
        })
    }

    /// Whoever has the [`Upload`] aborts it.
    async fn abort(&mut self) -> Result<()> {
        Ok(())
    }
}
