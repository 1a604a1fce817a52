//! The connection to an S3 service, and uploads to it.

use std::{fs::File, os::unix::fs::FileExt, sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{
    Certificate, ClientConfigKey, MultipartUpload, ObjectStore, ObjectStoreExt, PutPayload,
    RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey as Key},
    path::Path,
    prefix::PrefixStore,
};

use crate::{
    S3Settings, Store,
    error::{Context, Error, Result},
    task::{finish_in_drop, on_thread},
};

/// Large enough that the largest block stays under S3's 10,000 parts.
const PART_BYTES: u64 = 8 << 20;

/// Connects to `bucket/prefix`. Nothing is sent yet.
pub(crate) fn connect(place: &str, settings: &S3Settings) -> Result<Arc<dyn ObjectStore>> {
    let unusable = |cause: &dyn std::fmt::Display| Error::Usage(format!("s3://{place}: {cause}"));
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    if bucket.is_empty() || !bucket.bytes().all(in_name) {
        return Err(unusable(&"write an S3 location as s3://bucket/prefix"));
    }
    let prefix = Path::parse(prefix).map_err(|cause| unusable(&cause))?;
    let builder = configure(AmazonS3Builder::from_env(), settings);
    let builder = builder.map_err(|cause| unusable(&cause))?;
    let service = builder.with_bucket_name(bucket).build();
    let service = service.map_err(|cause| unusable(&cause))?;
    Ok(Arc::new(PrefixStore::new(service, prefix)))
}

/// Lays `settings` over what `builder` took from the environment.
fn configure(mut builder: AmazonS3Builder, settings: &S3Settings) -> Result<AmazonS3Builder> {
    let secret = settings.secret_access_key.as_ref().map(|secret| &secret.0);
    for (key, value) in [
        (Key::S3Endpoint, settings.endpoint.as_ref()),
        (Key::Region, settings.region.as_ref()),
        (Key::AccessKeyId, settings.access_key_id.as_ref()),
        (Key::SecretAccessKey, secret),
        (
            Key::Token,
            settings.session_token.as_ref().map(|token| &token.0),
        ),
    ] {
        if let Some(value) = value {
            builder = builder.with_config(key, value);
        }
    }
    let refuse = |message: &str| Err(Error::Usage(message.into()));
    if builder.get_config_value(&Key::AccessKeyId).is_none() && !settings.instance_credentials {
        return refuse(
            "there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
             s3.instance_credentials = true to use the role of this machine",
        );
    }
    let endpoint = [Key::S3Endpoint, Key::Endpoint]
        .iter()
        .find_map(|key| builder.get_config_value(key));
    let scheme = endpoint.map(|url| url::Url::parse(&url).map(|url| url.scheme().to_owned()));
    let allowed = builder.get_config_value(&Key::Client(ClientConfigKey::AllowHttp));
    let plain = match scheme.as_ref().map(|scheme| scheme.as_deref()) {
        None | Some(Ok("https")) => false,
        Some(Ok("http")) if settings.allow_http || allowed.as_deref() == Some("true") => true,
        Some(Ok("http")) => return refuse("the endpoint is plain HTTP; set s3.allow_http = true"),
        Some(_) => {
            return refuse("the endpoint must be a URL that starts with https:// or http://");
        }
    };
    // Loading the system's certificates fails where there are none, even for plain HTTP.
    let mut client = object_store::ClientOptions::new()
        .with_allow_http(plain)
        .with_no_system_certificates(plain || settings.ca_file.is_some())
        .with_timeout(Duration::from_secs(120));
    if let Some(path) = &settings.ca_file {
        let pem = std::fs::read(path).context("read", path)?;
        let roots = Certificate::from_pem_bundle(&pem).unwrap_or_default();
        if roots.is_empty() {
            return refuse("s3.ca_file holds no PEM certificate");
        }
        client = roots
            .into_iter()
            .fold(client, |client, root| client.with_root_certificate(root));
    }
    let retry = RetryConfig {
        max_retries: 5,
        ..RetryConfig::default()
    };
    Ok(builder.with_client_options(client).with_retry(retry))
}

/// An upload in parts. S3 keeps, and bills, the parts of one that is neither completed nor aborted.
struct Upload(Option<Box<dyn MultipartUpload>>);

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(mut upload) = self.0.take() {
            finish_in_drop(async move { upload.abort().await });
        }
    }
}

/// Copies the `bytes` of `file` to `path`.
pub(crate) async fn upload(store: &Store, file: File, bytes: u64, path: &Path) -> Result<()> {
    let file = Arc::new(file);
    let read = |start: u64| {
        let file = file.clone();
        on_thread(move || {
            let mut part = vec![0; PART_BYTES.min(bytes - start) as usize];
            let read = file.read_exact_at(&mut part, start);
            read.map_err(|cause| Error::io("read a temporary file", cause))?;
            Ok(PutPayload::from(part))
        })
    };
    let failed = |cause| store.failed("write", path, cause);
    if bytes <= PART_BYTES {
        return store
            .objects
            .put(path, read(0).await?)
            .await
            .map(drop)
            .map_err(failed);
    }
    let mut guard = Upload(None);
    let upload = guard
        .0
        .insert(store.objects.put_multipart(path).await.map_err(failed)?);
    stream::iter((0..bytes).step_by(PART_BYTES as usize))
        .then(read)
        .map_ok(|part| futures_util::TryFutureExt::map_err(upload.put_part(part), failed))
        .try_buffer_unordered(3)
        .try_collect::<()>()
        .await?;
    upload.complete().await.map_err(failed)?;
    guard.0 = None;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(settings: &S3Settings) -> Option<String> {
        configure(AmazonS3Builder::new(), settings)
            .err()
            .map(|error| error.to_string())
    }

    #[test]
    fn keys_and_plain_http_must_be_asked_for() {
        let mut settings = S3Settings::default();
        assert!(refusal(&settings).unwrap().contains("no credentials"));
        settings.access_key_id = Some("name".into());
        settings.secret_access_key = Some("hunter2".to_owned().into());
        assert_eq!(refusal(&settings), None);
        settings.endpoint = Some("localhost:9000".into());
        assert!(refusal(&settings).unwrap().contains("must be a URL"));
        settings.endpoint = Some("http://localhost:9000".into());
        assert!(refusal(&settings).unwrap().contains("s3.allow_http"));
        settings.allow_http = true;
        assert_eq!(refusal(&settings), None);
        assert!(!format!("{settings:?}").contains("hunter2"));
    }
}
