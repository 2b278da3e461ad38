//! A deployment's certificate authority.

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};

use super::Identity;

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
