//! A deployment's certificate authority.

use anyhow::{Result, anyhow, bail};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};

use super::certificate::common_name;
use super::credentials::{Credentials, certificates};
use super::identity::{Identity, Role};

const VALID_FOR: Duration = Duration::days(3650);

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    pub own: Issued,
}

/// Both in PEM.
pub struct Issued {
    pub certificate: String,
    pub key: String,
}

fn params(common_name: &str, dns_names: Vec<String>) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(dns_names)?;
    params.distinguished_name.push(DnType::CommonName, common_name);
    // Valid at once on a machine whose clock is behind.
    params.not_before = OffsetDateTime::now_utc() - Duration::days(1);
    params.not_after = OffsetDateTime::now_utc() + VALID_FOR;
    Ok(params)
}

impl Authority {
    pub fn new(deployment: &str) -> Result<Self> {
        let mut params = params(&format!("Pando {deployment}"), Vec::new())?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate()?;
        let own = Issued { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() };
        Ok(Self { issuer: Issuer::new(params, key), own })
    }

    /// From the PEM texts of a CA's key and of the trusted CAs, of which it must be one.
    pub fn open(trusted: &str, key: &str) -> Result<Self> {
        let tester = [Identity { role: Role::Admin, region: "admin".parse()? }];
        for name in certificates(trusted)?.iter().filter_map(common_name) {
            let pair =
                KeyPair::from_pem(key).map_err(|_| anyhow!("it holds no private key in PEM"))?;
            let own = Issued { certificate: trusted.into(), key: key.into() };
            let authority = Self { issuer: Issuer::new(params(&name, Vec::new())?, pair), own };
            let sample = authority.issue(&tester)?;
            if Credentials::new(trusted, &sample.certificate, &sample.key).is_ok() {
                return Ok(authority);
            }
        }
        bail!("it is not the key of a trusted CA that `pando init` made")
    }

    /// A certificate for one process, which may have several roles.
    pub fn issue(&self, identities: &[Identity]) -> Result<Issued> {
        let mut params = params("Pando node", identities.iter().map(Identity::dns_name).collect())?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?.pem();
        Ok(Issued { certificate, key: key.serialize_pem() })
    }
}
