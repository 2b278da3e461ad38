//! Certificate files, which are read again whenever they change.

use std::sync::Arc;

use anyhow::{Context, Result};
use metrics::gauge;
use pando::plan::region::Region;
use pando::transport::tls::credentials::{Credentials, server_tls};
use pando::transport::tls::identity::Identity;
use pando::transport::tls::revoked::RevokedKeys;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::reload::Files;

/// The CA, certificate and key with which a node meets its peers.
pub struct NodeCertificates {
    pub files: Files<3>,
    /// The certificates that it refuses.
    pub revoked: Option<Files<1>>,
    pub identities: Vec<Identity>,
}

impl NodeCertificates {
    pub fn load(&self) -> Result<Credentials> {
        let credentials = Self::check(&self.files.texts, &self.identities)?;
        self.revoked.iter().try_for_each(|file| revoke(&credentials, &file.texts))?;
        Ok(credentials)
    }

    fn check([ca, cert, key]: &[String; 3], identities: &[Identity]) -> Result<Credentials> {
        let credentials = Credentials::new(ca, cert, key).context("tls")?;
        identities.iter().try_for_each(|identity| credentials.require(identity))?;
        Ok(credentials)
    }

    pub async fn keep_current(self, credentials: Credentials, region: Region) {
        publish_expiries(&credentials, &region);
        let renew = |texts: &_| {
            credentials.renew(&Self::check(texts, &self.identities)?);
            publish_expiries(&credentials, &region);
            Ok(())
        };
        let revocations = async {
            if let Some(file) = self.revoked {
                file.follow("revoked certificates", |text| revoke(&credentials, text)).await;
            }
        };
        tokio::join!(self.files.follow("certificates", renew), revocations);
    }
}

fn revoke(credentials: &Credentials, [text]: &[String; 1]) -> Result<()> {
    RevokedKeys::parse(text).context("tls.revoked").map(|keys| credentials.revoke(keys))
}

pub fn publish_expiries(credentials: &Credentials, region: &Region) {
    for (certificate, expiry) in ["node", "ca"].into_iter().zip(credentials.expiries()) {
        let labels = [("region", region.to_string()), ("certificate", certificate.into())];
        gauge!("pando_certificate_expiry_timestamp_seconds", &labels)
            .set(expiry.map_or(f64::NAN, |seconds| seconds as f64));
    }
}

/// The certificate and key of the Redis port.
#[derive(Clone)]
pub struct ClientTls {
    files: Files<2>,
    acceptor: watch::Sender<TlsAcceptor>,
}

impl ClientTls {
    pub fn load(files: Files<2>) -> Result<Self> {
        Ok(Self { acceptor: watch::Sender::new(Self::parse(&files.texts)?), files })
    }

    fn parse([cert, key]: &[String; 2]) -> Result<TlsAcceptor> {
        Ok(Arc::new(server_tls(cert, key).context("the sidecar's TLS")?).into())
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.borrow().clone()
    }

    pub async fn keep_current(self) {
        self.files
            .follow("certificates", |texts| {
                Self::parse(texts).map(|it| drop(self.acceptor.send_replace(it)))
            })
            .await;
    }
}
