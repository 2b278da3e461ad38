//! What has been said since a test last looked, and its comparison with what the test expects.

use std::sync::Arc;

use pando::plan::Plan;
use pando::protocol::ids::{Key, Peer};
use pando::protocol::message::KeyMessage;

use super::notation::{KeyInPlan, Notation};

#[derive(Default)]
pub struct Transcript {
    pub notation: Notation,
    /// In milliseconds since the story began.
    pub now: u64,
    entries: Vec<Entry>,
}

struct Entry {
    at: u64,
    from: String,
    to: String,
    content: Content,
}

enum Content {
    Text(String),
    /// It is put into words later, when all the splits of a proposal have been overheard.
    Message(Box<Sent>),
}

pub struct Sent {
    pub key: Key,
    pub plan: Arc<Plan>,
    pub to: Peer,
    pub message: KeyMessage,
    pub fate: Fate,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Delivered,
    Lost,
    Held,
}

struct Line {
    at: u64,
    from: Vec<String>,
    to: Vec<String>,
    text: String,
    fate: Fate,
}

impl Transcript {
    pub fn say(&mut self, from: &str, to: &str, text: String) {
        self.push(from, to, Content::Text(text));
    }

    /// For what happens at a node without a message.
    pub fn remark(&mut self, node: &str, text: &str) {
        self.say(node, "", format!("({text})"));
    }

    pub fn add(&mut self, from: &str, to: &str, sent: Sent) {
        self.push(from, to, Content::Message(Box::new(sent)));
    }

    fn push(&mut self, from: &str, to: &str, content: Content) {
        self.entries.push(Entry { at: self.now, from: from.into(), to: to.into(), content });
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// The lines since the last call. Those that differ only in a sender or a receiver become one.
    pub fn take(&mut self) -> Vec<String> {
        let lines = self.one_line_a_message();
        let lines = merge(lines, |line| (&mut line.to, &line.from));
        let lines = merge(lines, |line| (&mut line.from, &line.to));
        let route = |Line { from, to, .. }: &Line| match to.join(", ") {
            nobody if nobody.is_empty() => from.join(", "),
            to => format!("{} -> {to}", from.join(", ")),
        };
        let width = lines.iter().map(|line| route(line).len()).max().unwrap_or(0);
        let written = lines.iter().map(|line| {
            let fate = match line.fate {
                Fate::Delivered => "",
                Fate::Lost => "  [lost]",
                Fate::Held => "  [held]",
            };
            format!("{:>4}ms  {:width$}  {}{fate}", line.at, route(line), line.text)
        });
        written.collect()
    }

    /// A split that a site sends unasked shares the line of its report or promise.
    fn one_line_a_message(&mut self) -> Vec<Line> {
        let mut lines: Vec<Line> = Vec::new();
        for Entry { at, from, to, content } in std::mem::take(&mut self.entries) {
            let (text, fate) = match content {
                Content::Text(text) => (text, Fate::Delivered),
                Content::Message(sent) => {
                    let place = KeyInPlan { key: &sent.key, plan: &sent.plan };
                    (self.notation.message(place, sent.to, &sent.message), sent.fate)
                }
            };
            let line = Line { at, from: vec![from], to: vec![to], text, fate };
            match (lines.last_mut(), line.text.strip_prefix("Split of ")) {
                (Some(last), Some(version))
                    if (last.at, &last.from, &last.to, last.fate)
                        == (at, &line.from, &line.to, fate) =>
                {
                    last.text +=
                        if last.text.contains("; split") { " and " } else { "; split of " };
                    last.text += version;
                }
                _ => lines.push(line),
            }
        }
        lines
    }
}

/// `ends` picks the end of a line that gathers names, and the end that must be the same.
fn merge(lines: Vec<Line>, ends: fn(&mut Line) -> (&mut Vec<String>, &Vec<String>)) -> Vec<Line> {
    let mut merged: Vec<Line> = Vec::new();
    'lines: for mut line in lines {
        for earlier in &mut merged {
            if (earlier.at, &earlier.text, earlier.fate) != (line.at, &line.text, line.fate) {
                continue;
            }
            let ((names, fixed), (more, other_fixed)) = (ends(earlier), ends(&mut line));
            if fixed == other_fixed && !more.iter().any(|name| names.contains(name)) {
                names.append(more);
                names.sort();
                continue 'lines;
            }
        }
        merged.push(line);
    }
    merged
}

/// Compares line by line, however the words are spaced.
#[track_caller]
pub fn assert_lines(expected: &str, actual: &[String]) {
    let squeeze = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
    let expected: Vec<String> = expected.lines().map(squeeze).filter(|it| !it.is_empty()).collect();
    let found: Vec<String> = actual.iter().map(|line| squeeze(line)).collect();
    if expected == found {
        return;
    }
    let same =
        expected.iter().zip(&found).take_while(|(expected, found)| expected == found).count();
    let line = |lines: &[String]| lines.get(same).cloned().unwrap_or("(no more lines)".into());
    panic!(
        "line {} differs\n  expected: {}\n     found: {}\n\nall that was found:\n{}\n",
        same + 1,
        line(&expected),
        line(&found),
        actual.join("\n")
    );
}
