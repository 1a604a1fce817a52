//! The `[s3]` and `[block_cache]` sections of the settings.

use std::{fmt, path::PathBuf};

use cbpir_core::size;
use serde::Deserialize;

/// How to reach a store. A local folder needs none of this.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreSettings {
    /// The S3 service.
    pub s3: S3Settings,
    /// The disk cache for blocks from S3.
    pub block_cache: BlockCacheSettings,
}

/// The S3 service. What is left unset comes from the usual `AWS_*` variables.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct S3Settings {
    /// The URL of a service other than Amazon's.
    pub endpoint: Option<String>,
    /// The region of the bucket.
    pub region: Option<String>,
    /// The name of a static key.
    pub access_key_id: Option<String>,
    /// The secret of that key.
    pub secret_access_key: Option<Secret>,
    /// The token that goes with a temporary key.
    pub session_token: Option<Secret>,
    /// Without a key, use the role of the machine, task or pod.
    pub instance_credentials: bool,
    /// Accept an `http://` endpoint.
    pub allow_http: bool,
    /// A PEM file of certificate authorities to trust in place of the system's.
    pub ca: Option<PathBuf>,
}

/// The disk cache for blocks from S3.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BlockCacheSettings {
    /// The folder, which processes may share. By default, `cbpir-blocks` in the user's cache folder.
    pub dir: Option<PathBuf>,
    /// The most bytes that the blocks of one store may take there. In a file it takes units.
    #[serde(deserialize_with = "size::deserialize")]
    pub max_size: u64,
}

impl Default for BlockCacheSettings {
    fn default() -> Self {
        Self {
            dir: None,
            max_size: 64 << 30,
        }
    }
}

/// A secret key or a token, made with [`From<String>`]. It is never printed.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub struct Secret(pub(crate) String);

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
