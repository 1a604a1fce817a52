//! The connection to an S3 service.

mod listing;
mod refusal;
mod upload;
mod xml;

use std::{env, fmt::Display, fs, sync::Arc, time::Duration};

use cbpir_core::text::printable;
use object_store::{
    BackoffConfig, Certificate, ClientConfigKey, ClientOptions, ObjectStore, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey as Key},
    path::Path,
    prefix::PrefixStore,
};
use url::Url;

pub(crate) use self::{
    refusal::{ACCESS_DENIED, Refusal},
    upload::upload,
};
use crate::{
    S3Settings, Secret,
    error::{Error, Result},
    lock::LONGEST_REQUEST,
};

/// How long one attempt at a request may take, unless `AWS_TIMEOUT` says otherwise.
const TIMEOUT: Duration = Duration::from_secs(120);
/// The most that it may say, which leaves a little of [`LONGEST_REQUEST`] for retries.
const MAX_TIMEOUT: Duration = Duration::from_secs(240);

/// Each pause before a retry is drawn between the first and twice the one before. Together they last
/// 17 seconds on average: enough for a service to restart, and not long to wait for a wrong URL.
const RETRIES: usize = 7;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// The options of the HTTP client that `AWS_*` variables may set, besides the timeout. Among those
/// left out is the one that accepts any certificate.
const CLIENT_VARIABLES: [ClientConfigKey; 4] = [
    ClientConfigKey::ConnectTimeout,
    ClientConfigKey::ProxyUrl,
    ClientConfigKey::ProxyExcludes,
    ClientConfigKey::ProxyCaCertificate,
];

/// Connects to `bucket/prefix`. Nothing is sent yet.
pub(crate) fn connect(place: &str, settings: &S3Settings) -> Result<Arc<dyn ObjectStore>> {
    let unusable =
        |cause: &dyn Display| Error::Usage(printable(format_args!("s3://{place}: {cause}")));
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    if !is_name(bucket) {
        return Err(unusable(&"write an S3 location as s3://bucket/prefix"));
    }
    let prefix = Path::parse(prefix).map_err(|cause| unusable(&cause))?;
    let variables = env::vars_os()
        .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    let builder = configure(variables, settings).map_err(|cause| unusable(&cause))?;
    let service = builder.with_bucket_name(bucket).build();
    let service = service.map_err(|cause| unusable(&cause))?;
    Ok(Arc::new(PrefixStore::new(service, prefix)))
}

/// Whether `text` can stand for a bucket or a region in a URL.
fn is_name(text: &str) -> bool {
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    text.starts_with(|first: char| first.is_ascii_alphanumeric()) && text.bytes().all(in_name)
}

/// Checks all that goes into a URL or a header, since `object_store` panics on what does not fit.
fn configure(
    variables: impl Iterator<Item = (String, String)>,
    settings: &S3Settings,
) -> Result<AmazonS3Builder, String> {
    let mut builder = gather(variables, settings);
    check_credentials(&builder, settings)?;
    if let Some(region) = builder
        .get_config_value(&Key::Region)
        .filter(|name| !is_name(name))
    {
        return Err(format!(
            "{region:?} is not a region; write it like eu-north-1"
        ));
    }
    let endpoint = endpoint(&builder, settings)?;
    let is_plain = endpoint.as_ref().is_some_and(|url| url.scheme() == "http");
    if let Some(url) = endpoint {
        // `Url` ends a bare host with a slash. If that host is the bucket's, object_store adds another.
        builder = builder.with_config(Key::S3Endpoint, url.as_str().trim_end_matches('/'));
    }
    let timeout = timeout(&builder)?;
    let client = client_options(&builder, settings, is_plain)?.with_timeout(timeout);
    Ok(builder
        .with_client_options(client)
        .with_http_connector(listing::FilteringConnector)
        .with_retry(retries(timeout))
        // Not every service deletes in bulk, and a store deletes one object at a time anyway.
        .with_disable_bulk_delete(true))
}

fn timeout(builder: &AmazonS3Builder) -> Result<Duration, &'static str> {
    let text = builder.get_config_value(&Key::Client(ClientConfigKey::Timeout));
    text.and_then(|text| humantime::parse_duration(&text).ok())
        .filter(|timeout| !timeout.is_zero() && *timeout <= MAX_TIMEOUT)
        .ok_or("AWS_TIMEOUT must be a time of up to four minutes, such as 90s")
}

fn retries(timeout: Duration) -> RetryConfig {
    RetryConfig {
        max_retries: RETRIES,
        // A last pause and a last attempt may still follow this time.
        retry_timeout: LONGEST_REQUEST - LONGEST_PAUSE - timeout,
        backoff: BackoffConfig {
            init_backoff: FIRST_PAUSE,
            max_backoff: LONGEST_PAUSE,
            base: 2.0,
        },
    }
}

/// These replace all of the builder's own, so those that variables have set there are carried over.
fn client_options(
    builder: &AmazonS3Builder,
    settings: &S3Settings,
    is_plain: bool,
) -> Result<ClientOptions, String> {
    let value = |key| builder.get_config_value(&key);
    // Loading the system's certificates fails where there are none, so plain HTTP goes without,
    // unless a role must be fetched, or a proxy reached, over TLS.
    let fetches_role =
        value(Key::AccessKeyId).is_none() && value(Key::WebIdentityTokenFile).is_some();
    let proxy = value(Key::Client(ClientConfigKey::ProxyUrl));
    let needs_tls = !is_plain || fetches_role || proxy.is_some_and(|url| url.starts_with("https:"));
    let mut client = ClientOptions::new()
        .with_allow_http(is_plain)
        .with_no_system_certificates(!needs_tls || settings.ca.is_some());
    for key in CLIENT_VARIABLES {
        if let Some(value) = value(Key::Client(key)) {
            client = client.with_config(key, value);
        }
    }
    let roots = authorities(settings)?.into_iter();
    Ok(roots.fold(client, ClientOptions::with_root_certificate))
}

/// Lays `settings` over the `AWS_*` variables. Values are trimmed, and an empty one is unset.
fn gather(
    variables: impl Iterator<Item = (String, String)>,
    settings: &S3Settings,
) -> AmazonS3Builder {
    let text = |secret: &Option<Secret>| secret.clone().map(|secret| secret.0);
    let tidy = |(key, value): (Key, Option<String>)| {
        Some((key, value?.trim().to_owned())).filter(|(_, value)| !value.is_empty())
    };
    let own = [
        (Key::S3Endpoint, settings.endpoint.clone()),
        (Key::Region, settings.region.clone()),
        (Key::AccessKeyId, settings.access_key_id.clone()),
        (Key::SecretAccessKey, text(&settings.secret_access_key)),
        (Key::Token, text(&settings.session_token)),
    ];
    let own: Vec<_> = own.into_iter().filter_map(tidy).collect();
    // A token belongs to one key, so that of the environment would spoil a key in the settings.
    let has_own_key = own.iter().any(|(key, _)| *key == Key::SecretAccessKey);
    let defaults = ClientOptions::new().with_timeout(TIMEOUT);
    let defaults = AmazonS3Builder::new().with_client_options(defaults);
    variables
        .filter(|(name, _)| name.starts_with("AWS_"))
        .filter_map(|(name, value)| tidy((name.to_ascii_lowercase().parse().ok()?, Some(value))))
        .filter(|(key, _)| !(has_own_key && *key == Key::Token))
        .chain(own)
        .fold(defaults, |builder, (key, value)| {
            builder.with_config(key, value)
        })
}

fn check_credentials(builder: &AmazonS3Builder, settings: &S3Settings) -> Result<(), &'static str> {
    let [id, secret, token] = [Key::AccessKeyId, Key::SecretAccessKey, Key::Token]
        .map(|key| builder.get_config_value(&key));
    let is_garbled = |text: &String| !text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    if id.is_some() != secret.is_some() {
        Err("half of the key is missing; set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
    } else if id.is_none() && !settings.instance_credentials {
        Err(
            "there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
             s3.instance_credentials = true to use the role of this machine; AWS_PROFILE is not read",
        )
    } else if id.iter().chain(&token).any(is_garbled) {
        Err("the key's id or the session token is not one line of ASCII; copy it again")
    } else {
        Ok(())
    }
}

/// The URL of the service, if it is not Amazon's.
fn endpoint(builder: &AmazonS3Builder, settings: &S3Settings) -> Result<Option<Url>, &'static str> {
    let value = |key| builder.get_config_value(&key);
    let Some(text) = value(Key::S3Endpoint).or(value(Key::Endpoint)) else {
        return Ok(None);
    };
    let url = Url::parse(&text).ok();
    let url = url
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("the endpoint must be a URL that starts with https:// or http://")?;
    let is_odd = |byte: u8| !byte.is_ascii_alphanumeric() && !b"-._~:/[]%".contains(&byte);
    if url.as_str().bytes().any(is_odd) {
        return Err("the endpoint takes a host, a port and a path only");
    }
    let is_yes = |word: String| word == "1" || word.eq_ignore_ascii_case("true");
    let allowed = value(Key::Client(ClientConfigKey::AllowHttp)).is_some_and(is_yes);
    if url.scheme() == "http" && !(settings.allow_http || allowed) {
        return Err("the endpoint is plain HTTP; set s3.allow_http = true");
    }
    Ok(Some(url))
}

fn authorities(settings: &S3Settings) -> Result<Vec<Certificate>, String> {
    let Some(path) = &settings.ca else {
        return Ok(Vec::new());
    };
    let pem = fs::read(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    let roots = Certificate::from_pem_bundle(&pem).ok();
    let roots = roots.filter(|roots| !roots.is_empty());
    Ok(roots.ok_or("s3.ca holds no PEM certificate")?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Configures from a whole key and then `variables`, which are named without their `AWS_`.
    fn with(variables: &[(&str, &str)], settings: &S3Settings) -> Result<AmazonS3Builder, String> {
        let key = [("ACCESS_KEY_ID", "id"), ("SECRET_ACCESS_KEY", "hunter2")];
        let all: std::collections::HashMap<_, _> = key.iter().chain(variables).copied().collect();
        let named = |(name, value): (&str, &str)| (format!("AWS_{name}"), value.to_owned());
        configure(all.into_iter().map(named), settings)
    }

    #[test]
    fn what_could_not_be_sent_or_was_not_asked_for_is_refused_with_the_way_out() {
        let no_key = [("ACCESS_KEY_ID", ""), ("SECRET_ACCESS_KEY", "")];
        for (variables, words) in [
            (&no_key[..], "no credentials"),
            (&no_key[..1], "half of the key"),
            (&no_key[1..], "half of the key"),
            (&[("ACCESS_KEY_ID", "i\nd")], "one line"),
            (&[("SESSION_TOKEN", "hunter2\nhunter2")], "one line"),
            (&[("TIMEOUT", "90")], "such as 90s"),
            (&[("TIMEOUT", "5m")], "up to four minutes"),
            (&[("REGION", "EU (Stockholm)")], "not a region"),
            (&[("ENDPOINT_URL", "localhost:9000")], "must be a URL"),
            (
                &[("ENDPOINT_URL", "https://id:hunter2@localhost")],
                "a path only",
            ),
            (&[("ENDPOINT_URL", "https://{host}")], "a path only"),
            (
                &[("ENDPOINT_URL", "http://localhost:9000")],
                "s3.allow_http",
            ),
        ] {
            let refusal = with(variables, &S3Settings::default()).unwrap_err();
            assert!(
                refusal.contains(words) && !refusal.contains("hunter2"),
                "{refusal}"
            );
        }
    }

    #[test]
    fn values_are_trimmed_and_empty_ones_are_unset() {
        let variables = [
            ("ACCESS_KEY_ID", "id\r\n"),
            ("SESSION_TOKEN", ""),
            ("REGION", ""),
            ("DEFAULT_REGION", "eu-north-1 "),
            ("ENDPOINT_URL", " http://localhost:9000/a b\n"),
            ("ALLOW_HTTP", "True"),
        ];
        let builder = with(&variables, &S3Settings::default()).unwrap();
        for (key, value) in [
            (Key::AccessKeyId, Some("id")),
            (Key::Token, None),
            (Key::Region, Some("eu-north-1")),
            (Key::S3Endpoint, Some("http://localhost:9000/a%20b")),
        ] {
            assert_eq!(builder.get_config_value(&key).as_deref(), value);
        }
    }

    #[test]
    fn variables_set_the_timeouts_but_cannot_turn_off_the_check_of_certificates() {
        use ClientConfigKey::{AllowInvalidCertificates, ConnectTimeout, Timeout};
        let option = |variables: &[_], key| {
            let builder = with(variables, &S3Settings::default()).unwrap();
            builder.get_config_value(&Key::Client(key)).unwrap()
        };
        let variables = [
            ("TIMEOUT", "4m"),
            ("CONNECT_TIMEOUT", "9s"),
            ("ALLOW_INVALID_CERTIFICATES", "true"),
        ];
        assert_eq!(option(&[], Timeout), "2m");
        assert_eq!(option(&variables, Timeout), "4m");
        assert_eq!(option(&variables, ConnectTimeout), "9s");
        assert_eq!(option(&variables, AllowInvalidCertificates), "false");
    }

    #[test]
    fn no_request_outlives_the_time_that_a_lease_leaves_for_it() {
        for timeout in [TIMEOUT, MAX_TIMEOUT] {
            let retry = retries(timeout);
            let last_attempt = retry.retry_timeout + retry.backoff.max_backoff;
            assert!(last_attempt + timeout <= LONGEST_REQUEST);
        }
    }

    #[test]
    fn a_key_in_the_settings_takes_no_token_from_the_environment_and_is_never_printed() {
        let token = |settings: &S3Settings| {
            let builder = with(&[("SESSION_TOKEN", "other")], settings).unwrap();
            builder.get_config_value(&Key::Token)
        };
        let mut settings = S3Settings::default();
        assert_eq!(token(&settings).as_deref(), Some("other"));
        settings.secret_access_key = Some("hunter2".to_owned().into());
        assert_eq!(token(&settings), None);
        assert!(!format!("{settings:?}").contains("hunter2"));
    }
}
