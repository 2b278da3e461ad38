//! Walks through a match as Lua's own matcher will, only to see whether it ends in time. That one
//! cannot be interrupted, and a short pattern can keep it busy for years.

pub struct PatternProbe<'a> {
    text: &'a [u8],
    steps_left: usize,
    /// Where each capture starts and, once it is closed, ends.
    captures: Vec<(usize, Option<usize>)>,
}

struct TooSlow;

impl<'a> PatternProbe<'a> {
    /// Whether a search from `start`, for the first match or for all, takes at most `steps`.
    pub fn is_quick(text: &'a [u8], pattern: &[u8], start: usize, all: bool, steps: usize) -> bool {
        let mut probe = Self { text, steps_left: steps, captures: Vec::new() };
        // Lua reads a pattern only as far as a zero byte.
        let pattern = pattern.split(|byte| *byte == 0).next().unwrap_or_default();
        let anchored = pattern.strip_prefix(b"^");
        let mut at = start.min(text.len());
        while at <= text.len() {
            probe.captures.clear();
            match probe.end_of_match(at, anchored.unwrap_or(pattern)) {
                Err(TooSlow) => return false,
                Ok(found) if anchored.is_some() || found.is_some() && !all => break,
                Ok(found) => at = found.unwrap_or(0).max(at + 1),
            }
        }
        true
    }

    fn spend(&mut self, steps: usize) -> Result<(), TooSlow> {
        self.steps_left = self.steps_left.checked_sub(steps).ok_or(TooSlow)?;
        Ok(())
    }

    /// A malformed pattern fails here, where Lua stops with an error.
    fn end_of_match(&mut self, at: usize, pattern: &[u8]) -> Result<Option<usize>, TooSlow> {
        self.spend(1)?;
        let text = &self.text[at..];
        match pattern {
            [] => Ok(Some(at)),
            b"$" => Ok(text.is_empty().then_some(at)),
            [b'(', rest @ ..] => {
                self.captures.push((at, None));
                let found = self.end_of_match(at, rest);
                self.captures.pop();
                found
            }
            [b')', rest @ ..] => {
                let Some(open) = self.captures.iter().rposition(|it| it.1.is_none()) else {
                    return Ok(None);
                };
                self.captures[open].1 = Some(at);
                let found = self.end_of_match(at, rest);
                self.captures[open].1 = None;
                found
            }
            [b'%', b'b', open, close, rest @ ..] if text.first() == Some(open) => {
                let mut depth = 1;
                let length = text[1..].iter().position(|byte| {
                    depth += if byte == close { -1 } else { i64::from(byte == open) };
                    depth == 0
                });
                self.spend(length.unwrap_or(text.len()))?;
                length.map_or(Ok(None), |length| self.end_of_match(at + length + 2, rest))
            }
            [b'%', b'b', ..] => Ok(None),
            [b'%', b'f', rest @ ..] => {
                let (class, rest) = rest.split_at(item_len(rest));
                self.spend(class.len())?;
                let [before, here] = [self.text[..at].last(), text.first()]
                    .map(|it| matches(class, *it.unwrap_or(&0)));
                if here && !before { self.end_of_match(at, rest) } else { Ok(None) }
            }
            [b'%', digit @ b'1'..=b'9', rest @ ..] => {
                let Some(&(start, Some(end))) = self.captures.get(usize::from(digit - b'1')) else {
                    return Ok(None);
                };
                self.spend((end - start) / 8)?;
                if text.starts_with(&self.text[start..end]) {
                    self.end_of_match(at + end - start, rest)
                } else {
                    Ok(None)
                }
            }
            _ => self.repeat(at, pattern),
        }
    }

    fn repeat(&mut self, at: usize, pattern: &[u8]) -> Result<Option<usize>, TooSlow> {
        let (item, after) = pattern.split_at(item_len(pattern));
        let (least, most, rest) = match after {
            [b'?', rest @ ..] => (0, 1, rest),
            [b'*' | b'-', rest @ ..] => (0, usize::MAX, rest),
            [b'+', rest @ ..] => (1, usize::MAX, rest),
            _ => (1, 1, after),
        };
        let is_lazy = after.first() == Some(&b'-');
        let mut count = 0;
        loop {
            self.spend(item.len())?;
            let goes_on =
                count < most && self.text.get(at + count).is_some_and(|byte| matches(item, *byte));
            if !goes_on {
                break;
            }
            if is_lazy && let Some(end) = self.end_of_match(at + count, rest)? {
                return Ok(Some(end));
            }
            count += 1;
        }
        for count in (if is_lazy { count } else { least }..=count).rev() {
            if let Some(end) = self.end_of_match(at + count, rest)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }
}

/// The length of the character, class or set at the start of the pattern.
fn item_len(pattern: &[u8]) -> usize {
    let step = |at: usize| at + 1 + usize::from(pattern.get(at) == Some(&b'%'));
    if pattern.first() != Some(&b'[') {
        return step(0).min(pattern.len());
    }
    let mut at = step(1 + usize::from(pattern.get(1) == Some(&b'^')));
    while pattern.get(at).is_some_and(|byte| *byte != b']') {
        at = step(at);
    }
    (at + 1).min(pattern.len())
}

fn matches(item: &[u8], byte: u8) -> bool {
    match item {
        b"." => true,
        [b'%', class] => in_class(*class, byte),
        [b'[', b'^', set @ .., b']'] => !in_set(set, byte),
        [b'[', set @ .., b']'] => in_set(set, byte),
        _ => item == [byte],
    }
}

fn in_set(mut set: &[u8], byte: u8) -> bool {
    loop {
        set = match set {
            [] => return false,
            [b'%', class, rest @ ..] if !in_class(*class, byte) => rest,
            [b'%', _, ..] => return true,
            [low, b'-', high, rest @ ..] if !(*low..=*high).contains(&byte) => rest,
            [_, b'-', _, ..] => return true,
            [one, rest @ ..] if *one != byte => rest,
            _ => return true,
        };
    }
}

fn in_class(class: u8, byte: u8) -> bool {
    let is_member = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0b,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    is_member != class.is_ascii_uppercase()
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::SmallRng;
    use rand::seq::IndexedRandom;

    use super::*;

    #[test]
    fn the_probe_takes_the_same_path_as_lua() {
        let lua = mlua::Lua::new();
        let mut rng = SmallRng::seed_from_u64(1);
        let find: mlua::Function =
            lua.load("function(s, p) return (select(2, s:find('^' .. p))) end").eval().unwrap();
        let mut draw = |parts: &str, count| -> String {
            let parts: Vec<&str> = parts.split(' ').collect();
            (0..count).map(|_| *parts.choose(&mut rng).unwrap()).collect()
        };
        for round in 0..50_000 {
            let text = draw("a a b 1 ( ) -", round % 8);
            let pattern = draw(
                "a b . * + - ? $ %a %D [ab] [^a-b] []%d] (a*) (.) %1 %b() %f[%w] % [",
                round % 6,
            );
            let probed =
                PatternProbe { text: text.as_bytes(), steps_left: 1 << 20, captures: Vec::new() }
                    .end_of_match(0, pattern.as_bytes());
            if let Ok(end) = find.call::<Option<usize>>((&*text, &*pattern)) {
                assert_eq!(probed.ok(), Some(end), "{pattern:?} on {text:?}");
            }
        }
    }
}
