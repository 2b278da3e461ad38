//! A connection to one Redis, and its refusals in words that name the remedy.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use redis::{Client, ClientTlsConfig, Connection, RedisError, TlsCertificates};
use url::Url;

use super::left_out::KeyError;

const TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_PORT: u16 = 6379;

#[derive(clap::Args)]
pub struct TlsArgs {
    /// With rediss://, trust this CA instead of the system's
    #[arg(long, value_name = "PEM")]
    cacert: Option<PathBuf>,
    /// With rediss://, a client certificate
    #[arg(long, value_name = "PEM", requires = "key")]
    cert: Option<PathBuf>,
    /// The client certificate's private key
    #[arg(long, value_name = "PEM", requires = "cert")]
    key: Option<PathBuf>,
}

impl TlsArgs {
    fn load(&self) -> Result<TlsCertificates> {
        let read = |path: &Option<PathBuf>| {
            let read = |path: &PathBuf| {
                let pem = std::fs::read(path)
                    .with_context(|| format!("cannot read {}", path.display()))?;
                ensure!(
                    pem.windows(10).any(|it| it == b"-----BEGIN"),
                    "{} is not in PEM form",
                    path.display()
                );
                Ok(pem)
            };
            path.as_ref().map(read).transpose()
        };
        let client = read(&self.cert)?.zip(read(&self.key)?);
        Ok(TlsCertificates {
            client_tls: client
                .map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key }),
            root_cert: read(&self.cacert)?,
        })
    }
}

/// It may hold a password, so only [`Self::name`] is ever shown.
#[derive(Clone)]
pub struct Address {
    url: Url,
    tls: Option<TlsCertificates>,
    /// The only one to be imported.
    pub database: Option<u16>,
}

impl Address {
    pub fn parse(text: &str, tls: &TlsArgs) -> Result<Self> {
        let text = if text.contains("://") { text.into() } else { format!("redis://{text}") };
        let mut url =
            redis::parse_redis_url(&text).context("--from is not of the form redis://HOST:PORT")?;
        if let (None, Ok(password)) = (url.password(), std::env::var("REDISCLI_AUTH")) {
            url.set_password(Some(&password.replace('%', "%25")))
                .map_err(|()| anyhow!("--from has no host"))?;
        }
        // Such a URL could have the start of its password in place of a port, which errors show.
        ensure!(
            url.fragment().is_none() && !url.query().is_some_and(|it| it.contains('@')),
            "--from has a # or a ? in it; in a password, write them as %23 and %3F"
        );
        url.set_query(None);
        let mut database = None;
        // Otherwise its path is that of a socket.
        if url.has_host() {
            let number = Some(url.path().trim_matches('/')).filter(|it| !it.is_empty());
            database = number
                .map(|it| {
                    it.parse().ok().context("--from is not of the form redis://HOST:PORT/DATABASE")
                })
                .transpose()?;
            url.set_path("");
        }
        let has_tls = matches!(url.scheme(), "rediss" | "valkeys");
        ensure!(
            has_tls || tls.cacert.is_none() && tls.cert.is_none(),
            "--cacert and --cert need a URL that starts with rediss://"
        );
        Ok(Self { url, tls: has_tls.then(|| tls.load()).transpose()?, database })
    }

    /// Another node of the same cluster. One without a host is on this one's.
    pub fn of_peer(&self, host: &str, port: u16) -> Result<Self> {
        let mut peer = self.clone();
        if !host.is_empty() {
            let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
            peer.url
                .set_host(Some(&host))
                .with_context(|| format!("the cluster names a node {host:?}"))?;
        }
        peer.url
            .set_port(Some(port))
            .map_err(|()| anyhow!("reach a cluster by its host and port"))?;
        Ok(peer)
    }

    pub fn name(&self) -> String {
        match self.url.host_str() {
            Some(host) => format!("{host}:{}", self.url.port().unwrap_or(DEFAULT_PORT)),
            None => self.url.path().into(),
        }
    }

    pub fn connect(&self) -> Result<Connection> {
        let connect = || {
            let client = match self.tls.clone() {
                Some(certificates) => Client::build_with_tls(self.url.clone(), certificates),
                None => Client::open(self.url.clone()),
            };
            let connection = client?.get_connection_with_timeout(TIMEOUT)?;
            connection.set_read_timeout(Some(TIMEOUT))?;
            connection.set_write_timeout(Some(TIMEOUT)).map(|()| connection)
        };
        connect()
            .map_err(explain)
            .with_context(|| format!("cannot connect to Redis at {}", self.name()))
    }
}

pub fn is_forbidden(error: &RedisError) -> bool {
    // A refused EXEC has a code of its own.
    error.code() == Some("NOPERM") || error.to_string().contains("NOPERM")
}

/// Whether the server lacks the command, or the user may not run it.
pub fn is_unavailable(error: &RedisError) -> bool {
    is_forbidden(error) || error.code() == Some("ERR")
}

/// Its text also has no chain of causes, each of which would repeat the last.
pub fn explain(error: RedisError) -> anyhow::Error {
    let text = error.to_string();
    if is_forbidden(&error) {
        let command = text.split_once("to run the '").and_then(|(_, rest)| rest.split('\'').next());
        return match command {
            Some(command) => anyhow!("the Redis user needs the ACL right +{command}"),
            None => anyhow!("the Redis user needs an ACL key pattern that covers it, such as ~*"),
        };
    }
    let remedies = [
        ("NOAUTH", "give a password in the URL or in REDISCLI_AUTH"),
        ("UnknownIssuer", "name the server's CA with --cacert"),
        ("CertificateRequired", "give a client certificate with --cert and --key"),
        ("reset by peer", "if it speaks TLS, use rediss://, perhaps with --cert and --key"),
    ];
    match remedies.iter().find(|(sign, _)| text.contains(sign)) {
        Some((_, remedy)) => anyhow!("{text}; {remedy}"),
        None => anyhow!(text),
    }
}

impl From<RedisError> for KeyError {
    fn from(error: RedisError) -> Self {
        match error.code() {
            Some("MOVED" | "ASK") => Self::Fatal(anyhow!(SLOTS_ARE_MOVING)),
            Some("NOPERM" | "ERR" | "WRONGTYPE" | "NOGROUP") => {
                Self::LeftOut(explain(error).to_string())
            }
            _ => Self::Fatal(explain(error)),
        }
    }
}

pub const SLOTS_ARE_MOVING: &str =
    "the cluster is moving slots between its nodes, so keys could be missed; wait until it is done";
