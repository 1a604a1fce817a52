//! A server's side of TLS.

use std::sync::Arc;

use rustls::{
    ServerConfig,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::{StartError, TlsSettings};

/// The acceptor for these `settings`, or none if they ask for plain HTTP.
pub(crate) fn acceptor(settings: &TlsSettings) -> Result<Option<TlsAcceptor>, StartError> {
    let (cert, key) = match (&settings.cert, &settings.key) {
        (None, None) => return Ok(None),
        (Some(cert), Some(key)) => (cert, key),
        _ => {
            return Err(StartError::Setting(
                "set both tls.cert and tls.key, or neither".into(),
            ));
        }
    };
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect);
    let chain = chain.map_err(StartError::file(cert))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(StartError::file(key))?;
    let config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(StartError::file(cert))?;
    Ok(Some(Arc::new(config).into()))
}
