//! An object store that holds back all files that are written to it, until they are published together.

use std::fmt;
use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{exec_datafusion_err, internal_err};
use datafusion::error::{DataFusionError, Result};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryFutureExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, UploadPart,
};
use parking_lot::Mutex;
use url::Url;

use crate::formats::Draft;
use crate::sql::blocking::unblock;
use crate::sql::objects::Upload;
use crate::sql::partitions::without_marks;

/// Objects that are published at once.
const REQUESTS: usize = 8;
const NO_RESULT: PutResult = PutResult {
    e_tag: None,
    version: None,
};

#[derive(Debug)]
pub struct HeldBack {
    real: Arc<dyn ObjectStore>,
    /// What goes before a path in a message.
    root: String,
    is_local: bool,
    /// `None` once they have been published or discarded.
    files: Arc<Mutex<Option<Files>>>,
    /// The first error of a write.
    fault: Arc<Mutex<Option<DataFusionError>>>,
}

#[derive(Debug, Default)]
struct Files {
    local: Draft,
    remote: Vec<(Path, Object)>,
}

#[derive(Debug)]
enum Object {
    /// It is small, and stays in memory.
    Unsent(PutPayload),
    Sent(Upload),
}

fn has_ended() -> io::Error {
    io::Error::other("the write has ended")
}

impl HeldBack {
    /// `url` is that of the `real` store.
    pub fn new(real: Arc<dyn ObjectStore>, url: &Url) -> Self {
        // An application may have put another store in the place of the file system.
        let is_local = real.to_string() == LocalFileSystem::new().to_string();
        let root = if is_local {
            "/".to_owned()
        } else {
            format!("{}://{}/", url.scheme(), url.host_str().unwrap_or(""))
        };
        Self {
            real,
            root,
            is_local,
            files: Arc::new(Mutex::new(Some(Files::default()))),
            fault: Arc::default(),
        }
    }

    pub fn take_fault(&self) -> Option<DataFusionError> {
        self.fault.lock().take()
    }

    /// Makes all files appear. If some cannot, those that have appeared are removed again.
    pub async fn publish(&self) -> Result<()> {
        let Some(Files { local, remote }) = self.files.lock().take() else {
            return internal_err!("a write is published after its end");
        };
        let failed =
            |error| exec_datafusion_err!("cannot finish the files that were written: {error}");
        unblock(move || local.publish().map_err(failed)).await?;

        let publish = |(path, object): (Path, Object)| async move {
            let outcome = match object {
                Object::Unsent(bytes) => self.real.put(&path, bytes).await.map(drop),
                Object::Sent(upload) => upload.publish().await,
            };
            outcome
                .map_err(self.fault_of(&path).recorder())
                .map(|()| path)
        };
        let outcomes: Vec<_> = stream::iter(remote)
            .map(publish)
            .buffer_unordered(REQUESTS)
            .collect()
            .await;
        let Some(fault) = self.take_fault() else {
            return Ok(());
        };
        // Where a write has several files, their names are new. So this removes nothing that was there before.
        let published = outcomes.into_iter().filter(|outcome| outcome.is_ok());
        self.real
            .delete_stream(stream::iter(published).boxed())
            .count()
            .await;
        Err(fault)
    }

    /// Removes the files that have not been published.
    pub async fn discard(&self) {
        let Some(Files { local, remote }) = self.files.lock().take() else {
            return;
        };
        drop(local);
        for (_, object) in remote {
            if let Object::Sent(upload) = object {
                upload.abort().await;
            }
        }
    }

    fn fault_of(&self, path: &Path) -> Fault {
        Fault {
            file: format!("{}{path}", self.root),
            first: Arc::clone(&self.fault),
        }
    }

    fn hold(&self, path: Path, object: Object) -> object_store::Result<()> {
        let mut files = self.files.lock();
        files
            .as_mut()
            .ok_or_else(has_ended)
            .map_err(of_file)?
            .remote
            .push((path, object));
        Ok(())
    }

    async fn create_local(&self, path: &Path) -> object_store::Result<LocalFile> {
        let target = LocalFileSystem::new().path_to_filesystem(path)?;
        let files = Arc::clone(&self.files);
        let create = move || {
            files
                .lock()
                .as_mut()
                .ok_or_else(has_ended)?
                .local
                .create(&target)
        };
        Ok(LocalFile {
            file: Arc::new(Mutex::new(on_disk(create).await?)),
            length: 0,
        })
    }

    async fn start(&self, path: Path) -> object_store::Result<Box<dyn MultipartUpload>> {
        if self.is_local {
            return Ok(Box::new(self.create_local(&path).await?));
        }
        let upload = Upload::new(self.real.put_multipart(&path).await?);
        let writer = upload.writer();
        self.hold(path, Object::Sent(upload))?;
        Ok(writer)
    }
}

impl fmt::Display for HeldBack {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.real.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for HeldBack {
    async fn put_opts(
        &self,
        path: &Path,
        bytes: PutPayload,
        _: PutOptions,
    ) -> object_store::Result<PutResult> {
        let path = without_marks(path)?;
        let fault = self.fault_of(&path);
        let put = async {
            match self.is_local {
                true => self.create_local(&path).await?.put_part(bytes).await,
                false => self.hold(path.clone(), Object::Unsent(bytes)),
            }
        };
        put.await.map_err(fault.recorder())?;
        Ok(NO_RESULT)
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        _: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        let path = without_marks(path)?;
        let fault = self.fault_of(&path);
        let writer = self.start(path).await.map_err(fault.recorder())?;
        Ok(Box::new(Watched { writer, fault }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        self.real.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        self.real.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        self.real.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> object_store::Result<ListResult> {
        self.real.list_with_delimiter(prefix).await
    }

    async fn copy_opts(
        &self,
        from: &Path,
        to: &Path,
        options: CopyOptions,
    ) -> object_store::Result<()> {
        self.real.copy_opts(from, to, options).await
    }
}

/// Where the errors of one file are noted.
#[derive(Clone, Debug)]
struct Fault {
    file: String,
    first: Arc<Mutex<Option<DataFusionError>>>,
}

impl Fault {
    /// A function that notes an error, and passes it on.
    fn recorder(&self) -> impl FnOnce(object_store::Error) -> object_store::Error + use<> {
        let Self { file, first } = self.clone();
        move |error| {
            let cause = match &error {
                object_store::Error::Generic { source, .. } => source.to_string(),
                other => other.to_string(),
            };
            first
                .lock()
                .get_or_insert(exec_datafusion_err!("cannot write '{file}': {cause}"));
            error
        }
    }
}

/// A writer whose errors are noted.
#[derive(Debug)]
struct Watched {
    writer: Box<dyn MultipartUpload>,
    fault: Fault,
}

#[async_trait]
impl MultipartUpload for Watched {
    fn put_part(&mut self, bytes: PutPayload) -> UploadPart {
        self.writer
            .put_part(bytes)
            .map_err(self.fault.recorder())
            .boxed()
    }

    async fn complete(&mut self) -> object_store::Result<PutResult> {
        self.writer.complete().await.map_err(self.fault.recorder())
    }

    async fn abort(&mut self) -> object_store::Result<()> {
        self.writer.abort().await
    }
}

/// A file of the draft. Its parts may be written in any order.
#[derive(Debug)]
struct LocalFile {
    file: Arc<Mutex<File>>,
    length: u64,
}

#[async_trait]
impl MultipartUpload for LocalFile {
    fn put_part(&mut self, bytes: PutPayload) -> UploadPart {
        let start = self.length;
        self.length += bytes.content_length() as u64;
        let file = Arc::clone(&self.file);
        let write = move || {
            let mut file = file.lock();
            file.seek(SeekFrom::Start(start))?;
            bytes.iter().try_for_each(|piece| file.write_all(piece))
        };
        on_disk(write).boxed()
    }

    async fn complete(&mut self) -> object_store::Result<PutResult> {
        Ok(NO_RESULT)
    }

    /// The draft removes the file.
    async fn abort(&mut self) -> object_store::Result<()> {
        Ok(())
    }
}

fn of_file(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> object_store::Error {
    object_store::Error::Generic {
        store: "file",
        source: error.into(),
    }
}

async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> object_store::Result<T> {
    unblock(move || Ok(work()))
        .await
        .map_err(of_file)?
        .map_err(of_file)
}
