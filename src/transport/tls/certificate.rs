//! The fields of a certificate that rustls checks but does not tell.

use rustls::pki_types::CertificateDer;
use x509_parser::parse_x509_certificate;

pub fn common_name(certificate: &CertificateDer) -> Option<String> {
    let (_, parsed) = parse_x509_certificate(certificate).ok()?;
    Some(parsed.subject().iter_common_name().next()?.as_str().ok()?.to_owned())
}

/// In seconds since 1970.
pub fn not_after(certificate: &CertificateDer) -> Option<i64> {
    let (_, parsed) = parse_x509_certificate(certificate).ok()?;
    Some(parsed.validity().not_after.timestamp())
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, date_time_ymd};

    use super::*;

    #[test]
    fn both_encodings_of_a_time_are_read() {
        for (year, expected) in [(2030, 1_893_456_000), (2060, 2_840_140_800)] {
            let mut params = CertificateParams::default();
            params.not_after = date_time_ymd(year, 1, 1);
            let certificate = params.self_signed(&KeyPair::generate().unwrap()).unwrap();
            assert_eq!(not_after(certificate.der()), Some(expected));
        }
        assert_eq!(not_after(&b"junk"[..].into()), None);
    }
}
