//! Text as editors and spreadsheets save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const MAX_FILE_BYTES: u64 = 64 << 20;

/// Reads a text file in UTF-8 or UTF-16, with any line ending.
pub fn read_text(path: &Path) -> Result<String> {
    read_with(path, decode)
}

/// As [`read_text`], but for a table, which Excel saves in the system's code page. That is taken to
/// be Windows-1252, and the warning says so. A password or a key prefix must never be guessed at.
pub fn read_spreadsheet(path: &Path) -> Result<(String, Option<String>)> {
    read_with(path, |bytes| match str::from_utf8(bytes) {
        Err(error) if Encoding::for_bom(bytes).is_none() && !bytes.contains(&0) => {
            let line = bytes[..error.valid_up_to()].iter().filter(|it| **it == b'\n').count() + 1;
            let warning = format!(
                "line {line} of {} is not UTF-8, so the file is read as Windows-1252",
                path.display()
            );
            Ok((decode(WINDOWS_1252.decode(bytes).0.as_bytes())?, Some(warning)))
        }
        _ => Ok((decode(bytes)?, None)),
    })
}

fn read_with<T>(path: &Path, decode: impl Fn(&[u8]) -> Result<T>) -> Result<T> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than 64 MiB");
        decode(&bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Decodes UTF-8 or UTF-16, drops byte-order marks and turns every line ending into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, _)), _) => encoding,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, _) => UTF_8,
    };
    let (text, _) = encoding.decode_with_bom_removal(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if let Some(at) = text.find(['\u{fffd}', '\0']) {
        ensure!(!bytes.starts_with(b"PK\x03\x04"), "it is a workbook or an archive, not text");
        let line = text[..at].matches('\n').count() + 1;
        ensure!(!text[at..].starts_with('\0'), "line {line} has a NUL byte, so this is not text");
        bail!("line {line} is not {} text; save the file as UTF-8", encoding.name());
    }
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(100).flat_map(char::to_lowercase).collect();
    candidates
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), candidate))
        .filter(|(similarity, _)| *similarity > 0.75)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_reads_alike() {
        let text = "a = \"é\"\r\nb = 2\r";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            text.as_bytes().to_vec(),
            [b"\xef\xbb\xbf", text.as_bytes()].concat(),
            [b"\xff\xfe", &little[..]].concat(),
            [b"\xfe\xff", &big[..]].concat(),
            little,
            big,
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a = \"é\"\nb = 2\n");
        }
    }

    #[test]
    fn a_code_page_is_named_not_guessed() {
        let error = decode(b"a = 1\nb = \"\xe9\"").unwrap_err();
        assert_eq!(error.to_string(), "line 2 is not UTF-8 text; save the file as UTF-8");
    }
}
