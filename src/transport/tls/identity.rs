//! Who a node is, and the name under which its certificate says so.

use std::fmt;

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use serde::{Deserialize, Serialize};

use crate::plan::region::Region;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Site,
    Sidecar,
    Admin,
    /// A site in its part as a coordinator. It has a sidecar's rights, by the site's certificate.
    Leader,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Site => "site",
            Self::Sidecar => "sidecar",
            Self::Admin => "admin",
            Self::Leader => "leader",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub role: Role,
    pub region: Region,
}

impl Identity {
    /// The certificate's subject alternative name. It is never looked up in DNS.
    pub fn dns_name(&self) -> String {
        match self.role {
            Role::Admin => "admin.pando".into(),
            Role::Leader => Self { role: Role::Site, ..self.clone() }.dns_name(),
            role => format!("{}.{role}.pando", self.region.slug()),
        }
    }

    pub fn is_named_in(&self, certificate: &CertificateDer) -> bool {
        match (ParsedCertificate::try_from(certificate), ServerName::try_from(self.dns_name())) {
            (Ok(parsed), Ok(name)) => rustls::client::verify_server_name(&parsed, &name).is_ok(),
            _ => false,
        }
    }
}
