//! Reads when a certificate expires, which rustls checks but does not tell.

use rustls::pki_types::CertificateDer;
use yasna::tags::{TAG_SEQUENCE, TAG_UTCTIME};
use yasna::{ASN1Result, parse_der};

fn elements(sequence: &[u8]) -> ASN1Result<Vec<Vec<u8>>> {
    parse_der(sequence, |reader| reader.collect_sequence_of(|element| element.read_der()))
}

/// In seconds since 1970. The layout is that of RFC 5280, section 4.1.
pub fn not_after(certificate: &CertificateDer) -> Option<i64> {
    let signed = elements(elements(certificate).ok()?.first()?).ok()?;
    let is_sequence = |der: &&Vec<u8>| {
        parse_der(der, |reader| reader.read_tagged_der()).is_ok_and(|it| it.tag() == TAG_SEQUENCE)
    };
    // The signature's algorithm and the issuer come before it.
    let validity = elements(signed.iter().filter(is_sequence).nth(2)?).ok()?;
    let time = parse_der(validity.get(1)?, |reader| match reader.lookahead_tag()? {
        TAG_UTCTIME => Ok(*reader.read_utctime()?.datetime()),
        _ => Ok(*reader.read_generalized_time()?.datetime()),
    });
    Some(time.ok()?.unix_timestamp())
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
