//! Inline commands, as typed into telnet, with Redis's quoting.

use bytes::Bytes;

/// `None` if a quote is left open, or is closed in the middle of a word.
pub fn split_words(mut line: &[u8]) -> Option<Vec<Bytes>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let is_plain = |byte: &&u8| !byte.is_ascii_whitespace() && !b"\"'".contains(byte);
        let mut word: Vec<u8> = line.iter().take_while(is_plain).copied().collect();
        line = &line[word.len()..];
        if let [quote @ (b'"' | b'\''), rest @ ..] = line {
            line = read_quoted(*quote, rest, &mut word)?;
            if line.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
                return None;
            }
        }
        words.push(word.into());
    }
}

/// Appends the quoted text to `word`, and returns what follows the closing quote.
fn read_quoted<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, rest) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if digit(high).and(digit(low)).is_some() =>
            {
                (digit(high)? << 4 | digit(low)?, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => match escaped {
                b'n' => (b'\n', rest),
                b'r' => (b'\r', rest),
                b't' => (b'\t', rest),
                b'b' => (8, rest),
                b'a' => (7, rest),
                other => (*other, rest),
            },
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        word.push(byte);
        text = rest;
    }
}
