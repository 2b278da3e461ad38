//! Where a store listens.

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;
use url::Url;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Protocol {
    Redis,
    Etcd,
}

#[derive(Clone)]
pub struct Address {
    /// What reports call it. It never holds the password.
    pub name: String,
    pub protocol: Protocol,
    pub host_and_port: String,
    /// The arguments of `AUTH`, if any.
    pub credentials: Vec<Vec<u8>>,
    pub database: u32,
}

impl Address {
    pub fn loopback(name: &str, protocol: Protocol, port: u16) -> Self {
        let host_and_port = format!("127.0.0.1:{port}");
        Self { name: name.into(), protocol, host_and_port, credentials: Vec::new(), database: 0 }
    }

    /// Reads `[NAME=]HOST[:PORT]` or `[NAME=]URL`. Errors do not quote it: it may hold a password.
    pub fn parse(protocol: Protocol, text: &str) -> Result<Self> {
        let (scheme, default_port) = match protocol {
            Protocol::Redis => ("redis", 6379),
            Protocol::Etcd => ("http", 2379),
        };
        let (name, text) = match text.split_once('=') {
            Some((name, rest)) if !name.contains(':') => (name.trim(), rest.trim()),
            _ => ("", text.trim()),
        };
        let (given, rest) = text.split_once("://").unwrap_or((scheme, text));
        match given.to_ascii_lowercase().as_str() {
            "rediss" | "https" => bail!("TLS is not supported; use a plain port or a tunnel"),
            given => ensure!(given == scheme, "write HOST:PORT or {scheme}://HOST:PORT"),
        }
        // Under a scheme that it knows, the parser would drop a port of 80.
        let url = Url::parse(&format!("tcp://{rest}"))
            .map_err(|error| anyhow::anyhow!("{error}; write HOST:PORT"))?;
        let host = url.host_str().context("it has no host; write HOST:PORT")?;
        let host_and_port = format!("{host}:{}", url.port().unwrap_or(default_port));
        let user = Some(url.username()).filter(|user| !user.is_empty());
        let credentials = user.into_iter().chain(url.password());
        let credentials: Vec<_> = credentials.map(|it| percent_decode_str(it).collect()).collect();
        let database = match url.path().trim_matches('/') {
            "" => 0,
            path => path.parse().ok().context("only a database's number may follow the port")?,
        };
        ensure!(
            protocol == Protocol::Redis || (credentials.is_empty() && database == 0),
            "an etcd address takes no user, password or path"
        );
        let name = if name.is_empty() { host_and_port.clone() } else { name.into() };
        Ok(Self { name, protocol, host_and_port, credentials, database })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_parts_and_keeps_the_password_out_of_the_name() {
        let address = Address::parse(Protocol::Redis, "redis://me:p%40ss=@[::1]/3").unwrap();
        assert_eq!((address.name.as_str(), address.database), ("[::1]:6379", 3));
        assert_eq!(address.credentials, [&b"me"[..], b"p@ss="]);
        let address = Address::parse(Protocol::Etcd, "West US=http://localhost:80/").unwrap();
        assert_eq!([address.name, address.host_and_port], ["West US", "localhost:80"]);
    }

    #[test]
    fn bad_addresses_are_refused_with_the_reason() {
        for (text, reason) in [
            ("", "no host"),
            ("localhost:70000", "invalid port"),
            ("rediss://localhost", "TLS"),
            ("http://localhost", "redis://HOST:PORT"),
            ("localhost/first", "database"),
        ] {
            let error = Address::parse(Protocol::Redis, text).err().unwrap().to_string();
            assert!(error.contains(reason), "{text}: {error}");
        }
    }
}
