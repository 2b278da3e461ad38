//! The certificates that a node refuses although a trusted CA has signed them.
//!
//! The list holds the certificates themselves. Unlike a CRL it needs no CA key, so it works with
//! any issuer, and it matches on the public key, so it also covers a renewal that kept the key.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::parse_x509_certificate;

#[derive(Default)]
pub struct RevokedKeys(BTreeSet<Vec<u8>>);

impl RevokedKeys {
    /// From certificates in PEM, of which there may be none. No error repeats any of the text.
    pub fn parse(text: &str) -> Result<Self> {
        let lines = text.lines().map(|line| line.trim().trim_start_matches('\u{feff}'));
        let mut keys = BTreeSet::new();
        let mut lines = (1..).zip(lines).filter(|(_, it)| !it.is_empty() && !it.starts_with('#'));
        // A PEM parser skips what it does not know, which would leave a key trusted in silence.
        while let Some((number, first)) = lines.next() {
            ensure!(
                first == "-----BEGIN CERTIFICATE-----",
                "line {number} is neither the start of a certificate in PEM nor a # comment"
            );
            let mut pem = format!("{first}\n");
            for (_, line) in lines.by_ref() {
                pem.extend([line, "\n"]);
                if line.starts_with('-') {
                    break;
                }
            }
            let damaged = || format!("the certificate at line {number} is damaged");
            let der = CertificateDer::from_pem_slice(pem.as_bytes()).ok().with_context(damaged)?;
            let (_, certificate) = parse_x509_certificate(&der).ok().with_context(damaged)?;
            ensure!(
                !certificate.is_ca(),
                "the certificate at line {number} is a CA's; list only nodes' certificates here, \
                 and remove a CA from tls.ca"
            );
            keys.insert(certificate.public_key().raw.to_vec());
        }
        Ok(Self(keys))
    }

    pub(super) fn covers(&self, certificate: &CertificateDer) -> bool {
        // What cannot be read cannot be shown to be off the list.
        !self.0.is_empty()
            && parse_x509_certificate(certificate)
                .map_or(true, |(_, parsed)| self.0.contains(parsed.public_key().raw))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::tls::authority::Authority;

    #[test]
    fn a_list_is_read_in_full_or_refused() {
        let authority = Authority::new("test").unwrap();
        let [first, second, other] = [(); 3].map(|()| authority.issue(&[]).unwrap());
        let text = format!("# leaked\n{}\n\u{feff}{}", first.certificate, second.certificate);
        let list = RevokedKeys::parse(&text.replace('\n', " \r\n  ")).unwrap();
        let covered = [&first, &second, &other].map(|it| {
            list.covers(&CertificateDer::from_pem_slice(it.certificate.as_bytes()).unwrap())
        });
        assert_eq!(covered, [true, true, false]);
        assert!(RevokedKeys::parse("").unwrap().0.is_empty());
        for (text, problem) in [
            (&first.key[..], "line 1 is neither"),
            ("keys/site-a.pem", "line 1 is neither"),
            (&first.certificate[..200], "damaged"),
            (&authority.own.certificate, "is a CA's"),
        ] {
            assert!(RevokedKeys::parse(text).err().unwrap().to_string().contains(problem));
        }
    }
}
