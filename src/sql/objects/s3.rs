//! Finds the server, the region and the keys of an S3 bucket, where AWS's own tools look for them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_config::{BehaviorVersion, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use object_store::aws::{
    AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential, resolve_bucket_region,
};
use object_store::{ClientOptions, CredentialProvider, Result};
use tokio::sync::Mutex;

/// Keys that expire are renewed this long before, so that they outlast a request.
const RENEWAL_MARGIN: Duration = Duration::from_secs(5 * 60);

fn has(builder: &AmazonS3Builder, key: Key) -> bool {
    builder
        .get_config_value(&key)
        .is_some_and(|value| !value.is_empty())
}

fn has_endpoint(builder: &AmazonS3Builder) -> bool {
    has(builder, Key::Endpoint) || has(builder, Key::S3Endpoint)
}

/// Adds what `builder` lacks: from the AWS profile or the machine's role, and the region from AWS itself.
/// With `doubts_region`, AWS is asked even if a region is set.
pub async fn complete(
    mut builder: AmazonS3Builder,
    bucket: &str,
    doubts_region: bool,
) -> Result<AmazonS3Builder> {
    let is_anonymous = builder
        .get_config_value(&Key::SkipSignature)
        .is_some_and(|value| value == "true");
    let needs_keys = !is_anonymous && !has(&builder, Key::AccessKeyId);
    if needs_keys || !(has(&builder, Key::Region) || has_endpoint(&builder)) {
        builder = with_profile(builder, needs_keys).await?;
    }
    if !has_endpoint(&builder) && (doubts_region || !has(&builder, Key::Region)) {
        // If AWS does not say, the first real request gives the better error.
        if let Ok(region) = resolve_bucket_region(bucket, &ClientOptions::new()).await {
            builder = builder.with_region(region);
        }
    }
    Ok(builder)
}

async fn with_profile(mut builder: AmazonS3Builder, needs_keys: bool) -> Result<AmazonS3Builder> {
    let mut loader = aws_config::defaults(BehaviorVersion::latest());
    if let Some(region) = builder.get_config_value(&Key::Region) {
        loader = loader.region(Region::new(region));
    }
    let profile = Box::pin(loader.load()).await;
    if let Some(region) = profile.region() {
        builder = builder.with_region(region.to_string());
    }
    if let Some(endpoint) = profile.endpoint_url().filter(|_| !has_endpoint(&builder)) {
        builder = builder.with_endpoint(endpoint);
    }
    let Some(provider) = profile.credentials_provider().filter(|_| needs_keys) else {
        return Ok(builder);
    };
    match provider.provide_credentials().await {
        Ok(keys) => Ok(builder.with_credentials(Arc::new(RenewedKeys {
            provider,
            current: Mutex::new(keys),
        }))),
        // Without any keys, a public bucket can still be read.
        Err(CredentialsError::CredentialsNotLoaded(_)) => Ok(builder.with_skip_signature(true)),
        Err(error) => Err(no_keys(&error)),
    }
}

fn no_keys(error: &CredentialsError) -> object_store::Error {
    let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| {
        error.source()
    });
    let message = causes
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ");
    object_store::Error::Generic {
        store: "AWS profile",
        source: message.into(),
    }
}

/// The provider may run a program or send a request, so it is asked only when the keys are about to expire.
#[derive(Debug)]
struct RenewedKeys {
    provider: SharedCredentialsProvider,
    current: Mutex<Credentials>,
}

#[async_trait]
impl CredentialProvider for RenewedKeys {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> Result<Arc<AwsCredential>> {
        let mut keys = self.current.lock().await;
        if keys
            .expiry()
            .is_some_and(|expiry| expiry < SystemTime::now() + RENEWAL_MARGIN)
        {
            *keys = self
                .provider
                .provide_credentials()
                .await
                .map_err(|error| no_keys(&error))?;
        }
        Ok(Arc::new(AwsCredential {
            key_id: keys.access_key_id().to_owned(),
            secret_key: keys.secret_access_key().to_owned(),
            token: keys.session_token().map(str::to_owned),
        }))
    }
}
