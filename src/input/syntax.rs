//! Parses TOML, and explains the mistakes that cannot be seen in an editor.

use anyhow::{Result, anyhow};
use toml::Table;

/// The parser's own message would quote the line, which may hold a password.
pub fn parse_toml(text: &str) -> Result<Table> {
    text.parse().map_err(|error: toml::de::Error| {
        let start = error.span().map_or(0, |span| span.start);
        let before = text.get(..start).unwrap_or_default();
        let number = before.matches('\n').count() + 1;
        let line = text.split('\n').nth(number - 1).unwrap_or_default();
        if line.trim_start().starts_with("```") {
            return anyhow!("line {number} is a Markdown code fence, not TOML; delete it");
        }
        let (column, cause) = find_lookalike(line).unwrap_or_else(|| {
            let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
            (column, error.message().into())
        });
        anyhow!("line {number}, column {column} is not TOML: {cause}")
    })
}

/// The column of the first character outside strings and comments that only looks like TOML's own,
/// as web pages and word processors leave them, and what to do about it.
fn find_lookalike(line: &str) -> Option<(usize, String)> {
    let mut open_quote = None;
    let mut is_escaped = false;
    for (c, column) in line.chars().zip(1..) {
        match (open_quote, c) {
            _ if is_escaped => is_escaped = false,
            (Some('"'), '\\') => is_escaped = true,
            (Some(quote), _) => open_quote = open_quote.filter(|_| c != quote),
            (None, '"' | '\'') => open_quote = Some(c),
            (None, '#') => break,
            (None, _) => {
                if let Some((name, remedy)) = lookalike(c) {
                    let code = u32::from(c);
                    return Some((column, format!("it has {name} (U+{code:04X}); {remedy}")));
                }
            }
        }
    }
    None
}

fn lookalike(c: char) -> Option<(&'static str, &'static str)> {
    const USE_SPACE: &str = "replace it with an ordinary space";
    Some(match c {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", USE_SPACE),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}' => {
            ("an invisible character", "delete it")
        }
        '\u{2018}'..='\u{201f}' | '«' | '»' => {
            ("a curly quote", "replace it with a straight one")
        }
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a dash", "replace it with a hyphen"),
        '\u{ff01}'..='\u{ff5e}' => ("a full-width character", "type it in ASCII"),
        _ if c.is_whitespace() && !c.is_ascii() => ("a typographic space", USE_SPACE),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_character_that_only_looks_right_is_named() {
        for (text, place, cause) in [
            ("a = 1\nb\u{a0}= 2", "line 2, column 2", "no-break space (U+00A0)"),
            ("a =\u{a0}1", "line 1, column 4", "no-break space"),
            ("a = [\n\u{a0} 1,\n]", "line 2, column 1", "no-break space"),
            ("```toml\na = 1\n```", "line 1", "code fence"),
            ("a = “secret”", "line 1, column 5", "curly quote"),
            ("a = \"\\\"\u{a0}\"\u{200b}", "line 1, column 10", "invisible character"),
        ] {
            let error = parse_toml(text).unwrap_err().to_string();
            assert!(error.starts_with(place) && error.contains(cause), "{error}");
            assert!(!error.contains("secret"), "{error}");
        }
        let innocent = parse_toml("a = '\u{a0}' 1 # \u{a0}").unwrap_err().to_string();
        assert!(!innocent.contains("U+"), "{innocent}");
    }
}
