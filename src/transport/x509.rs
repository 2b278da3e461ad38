//! The fields of a certificate that rustls checks but does not tell.

use rustls::pki_types::CertificateDer;
use yasna::tags::{TAG_SEQUENCE, TAG_UTCTIME};
use yasna::{ASN1Result, parse_der};

fn elements(sequence: &[u8]) -> ASN1Result<Vec<Vec<u8>>> {
    parse_der(sequence, |reader| reader.collect_sequence_of(|element| element.read_der()))
}

/// The elements of one of the sequences in RFC 5280's `TBSCertificate`: the signature's algorithm,
/// the issuer, the validity, the subject, and so on.
fn field(certificate: &CertificateDer, position: usize) -> Option<Vec<Vec<u8>>> {
    let signed = elements(elements(certificate).ok()?.first()?).ok()?;
    let is_sequence = |der: &&Vec<u8>| {
        parse_der(der, |reader| reader.read_tagged_der()).is_ok_and(|it| it.tag() == TAG_SEQUENCE)
    };
    elements(signed.iter().filter(is_sequence).nth(position)?).ok()
}

/// Of a subject that has nothing else.
pub fn common_name(certificate: &CertificateDer) -> Option<String> {
    let attributes =
        parse_der(field(certificate, 3)?.first()?, |set| set.collect_set_of(|it| it.read_der()));
    parse_der(elements(attributes.ok()?.first()?).ok()?.get(1)?, |name| name.read_utf8string()).ok()
}

/// In seconds since 1970.
pub fn not_after(certificate: &CertificateDer) -> Option<i64> {
    let validity = field(certificate, 2)?;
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
