//! Certificate files, which are read again whenever they change.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use metrics::gauge;
use pando::input::read_text;
use pando::plan::Region;
use pando::transport::{Credentials, Identity, server_tls};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use tracing::{info, warn};

/// Polling also sees the swapped symlinks through which Kubernetes updates a Secret.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// PEM files that belong together, with what they held when last read.
#[derive(Clone)]
pub struct Files<const N: usize> {
    pub paths: [PathBuf; N],
    pub texts: [String; N],
}

impl<const N: usize> Files<N> {
    /// Hands each change to `renew`, for ever. What is in use stays so if that fails.
    async fn follow(mut self, mut renew: impl FnMut(&[String; N]) -> Result<()>) {
        let mut last_problem = None;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let paths = self.paths.clone();
            let read = tokio::task::spawn_blocking(move || paths.map(|path| read_text(&path)));
            let Ok(texts) = read.await else { return };
            let renewed = texts.into_iter().collect::<Result<Vec<_>>>().and_then(|texts| {
                let texts: [String; N] = texts.try_into().expect("there is one for each path");
                if texts != self.texts {
                    renew(&texts)?;
                    self.texts = texts;
                    info!(file = ?self.paths[N - 2], "reloaded the certificates");
                }
                Ok(())
            });
            let problem = renewed.err().map(|error| format!("{error:#}"));
            if let Some(problem) = problem.as_ref().filter(|_| problem != last_problem) {
                warn!("keeping the old certificates, since the new ones are unusable: {problem}");
            }
            last_problem = problem;
        }
    }
}

/// The CA, certificate and key with which a node meets its peers.
pub struct NodeCertificates {
    pub files: Files<3>,
    pub identities: Vec<Identity>,
}

impl NodeCertificates {
    pub fn load(&self) -> Result<Credentials> {
        Self::check(&self.files.texts, &self.identities)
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
        self.files.follow(renew).await;
    }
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
            .follow(|texts| Self::parse(texts).map(|it| drop(self.acceptor.send_replace(it))))
            .await;
    }
}
