//! Sets up `s3://` and `gs://` from environment variables, when a bucket is first named.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use object_store::ObjectStore;
use object_store::aws::AmazonS3Builder;
use object_store::gcp::GoogleCloudStorageBuilder;
use url::Url;

#[derive(Debug)]
pub struct EnvironmentStores {
    registered: DefaultObjectStoreRegistry,
    has_s3: bool,
}

impl EnvironmentStores {
    pub fn new(has_s3: bool) -> Self {
        Self { registered: DefaultObjectStoreRegistry::new(), has_s3 }
    }
}

impl ObjectStoreRegistry for EnvironmentStores {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.registered.register_store(url, store)
    }

    fn deregister_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.registered.deregister_store(url)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        let store: Arc<dyn ObjectStore> = match (self.registered.get_store(url), url.scheme(), url.host_str()) {
            (Err(_), "s3", Some(bucket)) if self.has_s3 => {
                Arc::new(AmazonS3Builder::from_env().with_bucket_name(bucket).build()?)
            }
            (Err(_), "gs", Some(bucket)) => {
                Arc::new(GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket).build()?)
            }
            (found, ..) => return found,
        };
        self.registered.register_store(url, Arc::clone(&store));
        Ok(store)
    }
}
