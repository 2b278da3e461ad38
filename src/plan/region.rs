//! Region names and site addresses.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::Ipv4Addr;
use std::str::FromStr;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use xxhash_rust::xxh3::xxh3_64;

/// A region, under the user's own name. Names that differ only in case, spaces or punctuation are
/// the same region: "East US" is `eastus`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Region {
    name: String,
    folded: String,
}

impl Region {
    const MAX_CHARS: usize = 60;

    pub fn as_str(&self) -> &str {
        &self.name
    }

    /// A form that is safe in file names and certificates, and the same for every spelling.
    pub fn slug(&self) -> String {
        if self.folded.is_ascii() && self.folded.len() <= Self::MAX_CHARS {
            return self.folded.clone();
        }
        let ascii: String = self.folded.chars().filter(char::is_ascii).take(40).collect();
        format!("{ascii}x-{:016x}", xxh3_64(self.folded.as_bytes()))
    }
}

impl FromStr for Region {
    type Err = InvalidName;

    fn from_str(name: &str) -> Result<Self, InvalidName> {
        let name = name.trim();
        if name.chars().count() > Self::MAX_CHARS || name.chars().any(char::is_control) {
            return Err(InvalidName("a region name has at most 60 printable characters"));
        }
        let folded: String =
            name.nfkc().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
        if folded.is_empty() {
            return Err(InvalidName("a region name needs a letter or a digit"));
        }
        Ok(Self { name: name.to_owned(), folded })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidName(&'static str);

impl TryFrom<String> for Region {
    type Error = InvalidName;

    fn try_from(name: String) -> Result<Self, InvalidName> {
        name.parse()
    }
}

impl From<Region> for String {
    fn from(region: Region) -> Self {
        region.name
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name)
    }
}

impl PartialEq for Region {
    fn eq(&self, other: &Self) -> bool {
        self.folded == other.folded
    }
}

impl Eq for Region {}

impl PartialOrd for Region {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Region {
    fn cmp(&self, other: &Self) -> Ordering {
        self.folded.cmp(&other.folded)
    }
}

impl Hash for Region {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.folded.hash(state);
    }
}

/// `host:port`, where the host is resolved anew on every connection attempt.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "String")]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    const SHARD: &str = "{shard}";

    /// Where one shard of the site at this address listens.
    pub fn of_shard(&self, shard: u8) -> anyhow::Result<Self> {
        let (host, port) = match self.host.parse::<Ipv4Addr>() {
            _ if self.host.contains(Self::SHARD) => {
                (self.host.replace(Self::SHARD, &shard.to_string()), Some(self.port))
            }
            Ok(ip) if ip.is_loopback() => {
                (Ipv4Addr::from_bits(ip.to_bits() + u32::from(shard)).to_string(), Some(self.port))
            }
            _ => (self.host.clone(), self.port.checked_add(shard.into())),
        };
        Ok(Self {
            host,
            port: port.with_context(|| format!("{self} leaves no port for shard {shard}"))?,
        })
    }
}

impl FromStr for Address {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let parsed = text.trim().rsplit_once(':').and_then(|(host, port)| {
            let host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                Some(literal) => literal.parse::<std::net::Ipv6Addr>().ok().map(|_| literal)?,
                None => Some(host).filter(|host| {
                    !host.is_empty()
                        && host
                            .replace(Self::SHARD, "0")
                            .chars()
                            .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
                })?,
            };
            Some(Self { host: host.to_owned(), port: port.parse().ok().filter(|port| *port > 0)? })
        });
        parsed.ok_or(InvalidName("an address is host:port, such as site.example.com:7000"))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}
