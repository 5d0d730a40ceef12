//! Gives a request the time that its body needs.
//!
//! The timeout of the object store's client covers the sending of the body too. With it alone, a slow uplink could
//! never send a part of an upload.

use std::time::Duration;

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

/// The slowest uplink that is allowed for, in bytes a second for each request.
const SLOWEST_RATE: usize = 8 << 10;
/// Up to this size, a body is sent well within the client's own timeout.
const SMALL_BODY: usize = 64 << 10;
/// For the server's answer, after a large body. It is the client's default.
const ANSWER_TIME: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct PatientConnector;

impl HttpConnector for PatientConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let connector = ReqwestConnector::default();
        let timed = connector.connect(options)?;
        let untimed = connector.connect(&options.clone().with_timeout_disabled())?;
        Ok(HttpClient::new(PatientClient { timed, untimed }))
    }
}

#[derive(Debug)]
struct PatientClient {
    timed: HttpClient,
    untimed: HttpClient,
}

#[async_trait]
impl HttpService for PatientClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let bytes = request.body().content_length();
        if bytes <= SMALL_BODY {
            return self.timed.execute(request).await;
        }
        let allowed = ANSWER_TIME + Duration::from_secs((bytes / SLOWEST_RATE) as u64);
        let exchange = async {
            let (head, body) = self.untimed.execute(request).await?.into_parts();
            // The reply to an upload is short. It is read here, where the time is limited.
            Ok(HttpResponse::from_parts(head, body.bytes().await?.into()))
        };
        let outcome = tokio::time::timeout(allowed, exchange).await;
        outcome.unwrap_or_else(|elapsed| Err(HttpError::new(HttpErrorKind::Timeout, elapsed)))
    }
}
