//! The objects under a prefix of an [`ObjectStore`], for threads that block.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use datafusion::common::runtime::SpawnedTask;
use futures::{FutureExt, StreamExt, stream};
use object_store::path::Path;
use object_store::{ListResult, ObjectStore, ObjectStoreExt, PutMode, WriteMultipart};
use tokio::sync::Semaphore;

use super::secrets::without_secrets;
use super::upload::{EVEN_PARTS, Upload};
use crate::engine::{Error, Listed, Objects, Part, Result};
use crate::sql::blocking::own_runtime;
use crate::sql::compat::is_cut_short;
use crate::sql::error::from_datafusion;

/// Reading this many unwanted bytes costs less than another request.
const GAP_BYTES: u64 = 64 << 10;
/// One connection is slow, so a longer range is divided among several.
const REQUEST_BYTES: u64 = 1 << 20;
/// In flight at once. Their replies are outside the memory limit.
const REQUESTS: usize = 48;
/// Of a request whose reply is cut short. The object store's client repeats those that fail.
const TRIES: usize = 4;
/// S3 takes no smaller part of an upload.
const PART_BYTES: u64 = 5 << 20;
const PARTS_AT_ONCE: usize = 4;

pub struct Prefix {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    url: String,
    requests: Arc<Semaphore>,
}

impl std::fmt::Debug for Prefix {
    /// That of the store could show its keys.
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.url)
    }
}

/// A range of the object of the first of some parts, which lie in it at least in part.
struct Request {
    range: Range<u64>,
    parts: Vec<usize>,
}

fn range_of(part: &Part) -> Range<u64> {
    part.offset..part.offset + part.into.len() as u64
}

fn requests_for(parts: &[Part]) -> Vec<Request> {
    let mut order = Vec::from_iter(0..parts.len());
    order.sort_by_key(|&at| (parts[at].name, parts[at].offset));
    let mut requests: Vec<Request> = Vec::new();
    for at in order {
        let whole = range_of(&parts[at]);
        for start in whole.clone().step_by(REQUEST_BYTES as usize) {
            let end = whole.end.min(start + REQUEST_BYTES);
            let reaches = |last: &&mut Request| {
                parts[last.parts[0]].name == parts[at].name
                    && (last.range.start..=last.range.end + GAP_BYTES).contains(&start)
                    && end <= last.range.start + REQUEST_BYTES
            };
            match requests.last_mut().filter(reaches) {
                Some(last) => {
                    last.range.end = last.range.end.max(end);
                    last.parts.push(at);
                }
                None => requests.push(Request {
                    range: start..end,
                    parts: vec![at],
                }),
            }
        }
    }
    requests
}

fn to_io(error: object_store::Error) -> io::Error {
    use object_store::Error::{
        AlreadyExists, NotFound, NotImplemented, NotSupported, Precondition,
    };
    let kind = match error {
        NotFound { .. } => ErrorKind::NotFound,
        AlreadyExists { .. } | Precondition { .. } => ErrorKind::AlreadyExists,
        NotImplemented { .. } | NotSupported { .. } => ErrorKind::Unsupported,
        _ if error.to_string().contains("501 Not Implemented") => ErrorKind::Unsupported,
        _ => ErrorKind::Other,
    };
    io::Error::new(kind, without_secrets(&error.to_string()))
}

async fn get(store: &dyn ObjectStore, path: &Path, range: Range<u64>) -> io::Result<Bytes> {
    let mut failure = io::Error::from(ErrorKind::UnexpectedEof);
    for _ in 0..TRIES {
        let options = object_store::GetOptions::new().with_range(Some(range.clone()));
        let reply = store.get_opts(path, options).await.map_err(to_io)?;
        if reply.meta.size < range.end {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        failure = match reply.bytes().await {
            Ok(bytes) if bytes.len() as u64 == range.end - range.start => return Ok(bytes),
            Ok(_) => io::Error::other("the server keeps sending fewer bytes than it was asked for"),
            Err(error) => to_io(error),
        };
    }
    Err(failure)
}

async fn list(store: &dyn ObjectStore, path: &Path) -> object_store::Result<ListResult> {
    for _ in 1..TRIES {
        match store.list_with_delimiter(Some(path)).await {
            Err(error) if is_cut_short(&error) => {}
            outcome => return outcome,
        }
    }
    store.list_with_delimiter(Some(path)).await
}

impl Prefix {
    /// `root` is the URL of the whole `store`, without credentials.
    pub fn new(store: Arc<dyn ObjectStore>, root: &str, prefix: Path) -> Self {
        let url = format!("{}/{prefix}", root.strip_suffix('/').unwrap_or(root))
            .trim_end_matches('/')
            .to_owned();
        Self {
            store,
            prefix,
            url,
            requests: Arc::new(Semaphore::new(REQUESTS)),
        }
    }

    fn path(&self, name: &str) -> io::Result<Path> {
        Path::parse(format!("{}/{name}", self.prefix)).map_err(io::Error::other)
    }

    /// Starts `work`, which sends its results. Dropping the task stops it.
    fn spawn<T, F>(
        work: impl FnOnce(mpsc::Sender<T>) -> F,
    ) -> Result<(SpawnedTask<()>, mpsc::Receiver<T>)>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let _entered = own_runtime().map_err(from_datafusion)?.enter();
        let (sender, results) = mpsc::channel();
        Ok((SpawnedTask::spawn(work(sender)), results))
    }

    /// Waits for one request about the object `name`.
    fn wait<T: Send + 'static, F>(
        &self,
        action: &'static str,
        name: &str,
        request: impl FnOnce(Arc<dyn ObjectStore>, Path) -> F,
    ) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let shown = self.path_of(name);
        let request = request(
            Arc::clone(&self.store),
            self.path(name).map_err(Error::io(action, &shown))?,
        );
        let (_task, reply) = Self::spawn(|sender| async move { _ = sender.send(request.await) })?;
        reply
            .recv()
            .map_err(|_| stopped())?
            .map_err(to_io)
            .map_err(Error::io(action, &shown))
    }

    /// Sends the `size` bytes of `chunks`, in parts of one size.
    fn send_parts(
        &self,
        name: &str,
        upload: &Upload,
        size: u64,
        chunks: &mut dyn Iterator<Item = Result<Vec<u8>>>,
    ) -> Result<()> {
        let part_bytes = PART_BYTES.max(size.div_ceil(EVEN_PARTS)) as usize;
        let at_once = (PARTS_AT_ONCE * PART_BYTES as usize).div_ceil(part_bytes);
        let mut writer = WriteMultipart::new_with_chunk_size(upload.writer(), part_bytes);
        for chunk in chunks {
            let chunk = chunk?;
            writer = self.wait("write", name, |_, _| async move {
                writer.wait_for_capacity(at_once).await?;
                writer.put(chunk.into());
                Ok(writer)
            })?;
        }
        self.wait("write", name, |_, _| writer.finish()).map(drop)
    }
}

fn stopped() -> Error {
    Error::Internal("a request to the object store has panicked".into())
}

impl Objects for Prefix {
    fn url(&self) -> &str {
        &self.url
    }

    fn list(&self) -> Result<Vec<Listed>> {
        let found = self.wait("list", "", |store, path| async move {
            list(store.as_ref(), &path).await
        })?;
        let objects = found
            .objects
            .into_iter()
            .map(|it| (it.location, it.size, it.last_modified.into()));
        let all = objects.chain(
            found
                .common_prefixes
                .into_iter()
                .map(|folder| (folder, 0, UNIX_EPOCH)),
        );
        // Some tools make an empty object for a folder.
        let listed = |(path, size, written): (Path, _, _)| {
            Some(Listed {
                name: path.filename().filter(|_| path != self.prefix)?.to_owned(),
                size,
                written,
            })
        };
        Ok(all.filter_map(listed).collect())
    }

    fn read(&self, parts: &mut [Part], check: &dyn Fn() -> Result<()>) -> Result<()> {
        let requests = requests_for(parts);
        let start = |(at, request): (usize, &Request)| {
            let store = Arc::clone(&self.store);
            let slots = Arc::clone(&self.requests);
            let path = self.path(parts[request.parts[0]].name);
            let range = request.range.clone();
            async move {
                let _slot = slots.acquire().await;
                (at, async { get(store.as_ref(), &path?, range).await }.await)
            }
        };
        let started: stream::FuturesUnordered<_> = requests.iter().enumerate().map(start).collect();
        let (_task, replies) = Self::spawn(|sender| {
            started.for_each(move |reply| std::future::ready(_ = sender.send(reply)))
        })?;
        for _ in 0..requests.len() {
            let (at, bytes) = loop {
                check()?;
                match replies.recv_timeout(Duration::from_millis(50)) {
                    Ok(reply) => break reply,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Err(stopped()),
                }
            };
            let Request {
                range,
                parts: served,
            } = &requests[at];
            let bytes = bytes.map_err(Error::io("read", &self.path_of(parts[served[0]].name)))?;
            for &at in served {
                let own = range_of(&parts[at]);
                let shared = own.start.max(range.start)..own.end.min(range.end);
                let from =
                    |first: u64| (shared.start - first) as usize..(shared.end - first) as usize;
                parts[at].into[from(own.start)].copy_from_slice(&bytes[from(range.start)]);
            }
        }
        Ok(())
    }

    fn create(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let bytes = bytes.to_vec();
        let put = |store: Arc<dyn ObjectStore>, path| async move {
            store
                .put_opts(&path, bytes.into(), PutMode::Create.into())
                .await
        };
        self.wait("write", name, put).map(drop)
    }

    fn upload(
        &self,
        name: &str,
        size: u64,
        chunks: &mut dyn Iterator<Item = Result<Vec<u8>>>,
    ) -> Result<()> {
        if size <= PART_BYTES {
            let payload = chunks
                .map(|chunk| chunk.map(Bytes::from))
                .collect::<Result<_>>()?;
            return self
                .wait("write", name, |store, path| async move {
                    store.put(&path, payload).await
                })
                .map(drop);
        }
        let start = |store: Arc<dyn ObjectStore>, path| async move {
            store.put_multipart(&path).await.map(Upload::new)
        };
        let upload = self.wait("write", name, start)?;
        if let Err(error) = self.send_parts(name, &upload, size, chunks) {
            self.wait("write", name, |_, _| upload.abort().map(Ok)).ok();
            return Err(error);
        }
        self.wait("write", name, |_, _| upload.publish())
    }

    fn remove(&self, names: Vec<String>) {
        let paths = Vec::from_iter(names.iter().filter_map(|name| self.path(name).ok()).map(Ok));
        if !paths.is_empty() {
            let remove = |store: Arc<dyn ObjectStore>, _| async move {
                Ok(store
                    .delete_stream(stream::iter(paths).boxed())
                    .count()
                    .await)
            };
            self.wait("remove", "", remove).ok();
        }
    }
}
