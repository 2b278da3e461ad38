//! The patterns of `KEYS` and `PSUBSCRIBE`.

/// It backtracks only to the latest `*`, so no pattern takes exponential time.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut retry = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            retry = Some((rest, text));
        } else if let Some(rest) = text.first().and_then(|byte| match_one(pattern, *byte)) {
            pattern = rest;
            text = &text[1..];
        } else if pattern.is_empty() && text.is_empty() {
            return true;
        } else if let Some((after_star, [_, later @ ..])) = retry {
            pattern = after_star;
            text = later;
            retry = Some((after_star, later));
        } else {
            return false;
        }
    }
}

/// The rest of the pattern, if its first item matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(in_class(class, byte)).filter(|it| !it.0).map(|it| it.1),
        [b'[', class @ ..] => Some(in_class(class, byte)).filter(|it| it.0).map(|it| it.1),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', one, rest @ ..] => (one, one, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [one, rest @ ..] => (one, one, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*l*o", "hllo", true),
            ("h*o", "hellp", false),
            ("h[^e]llo", "hello", false),
            ("h[z-a]llo", "hello", true),
            ("h\\*", "h*", true),
            ("h\\*", "hi", false),
            ("[ab", "b", true),
            (&format!("{}b", "a*".repeat(50)), &"a".repeat(200), false),
        ] {
            assert_eq!(super::matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern}");
        }
    }
}
