//! The longest common subsequence of two strings.

use bytes::Bytes;

use super::args::{Error, Result, integer, keyword};
use super::db::Db;
use crate::resp::reply::Reply;

const MAX_TABLE_CELLS: usize = 16 << 20;

pub fn lcs(db: &mut Db, args: &[Bytes]) -> Result {
    let mut string = |key| match db.string(key) {
        Err(error) if error == Error::WRONG_TYPE => {
            Err(Error::fixed("ERR The specified keys must contain string values"))
        }
        other => other.map(Option::unwrap_or_default),
    };
    let (a, b) = (string(&args[1])?, string(&args[2])?);
    let mut wants_length = false;
    let mut wants_ranges = false;
    let mut with_lengths = false;
    let mut least = 0;
    let mut rest = args[3..].iter();
    while let Some(word) = rest.next() {
        match keyword(word).as_str() {
            "len" => wants_length = true,
            "idx" => wants_ranges = true,
            "withmatchlen" => with_lengths = true,
            "minmatchlen" => least = integer(rest.next().ok_or(Error::SYNTAX)?)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if wants_length && wants_ranges {
        return Err(Error::fixed(
            "ERR If you want both the length and indexes, please just use IDX.",
        ));
    }
    let pairs = matched_positions(&a, &b)?;
    if wants_length {
        return Ok(pairs.len().into());
    }
    if !wants_ranges {
        return Ok(Reply::Bulk(pairs.iter().rev().map(|(i, _)| a[*i]).collect()));
    }
    let runs = pairs.chunk_by(|later, earlier| (earlier.0 + 1, earlier.1 + 1) == *later);
    let ranges = runs.filter(|run| run.len() >= least).map(|run| {
        let (last, first) = (run[0], run[run.len() - 1]);
        let ranges = [[first.0, last.0], [first.1, last.1]].map(Reply::from_iter);
        ranges.into_iter().chain(with_lengths.then(|| run.len().into())).collect::<Reply>()
    });
    Ok(Reply::Map(vec![
        Reply::text("matches"),
        ranges.collect(),
        Reply::text("len"),
        pairs.len().into(),
    ]))
}

/// From the end of the strings to their start.
fn matched_positions(a: &[u8], b: &[u8]) -> Result<Vec<(usize, usize)>> {
    let width = b.len() + 1;
    if (a.len() + 1) * width > MAX_TABLE_CELLS {
        return Err(Error::fixed(
            "ERR the strings are too long for LCS: their lengths may multiply to 16 million",
        ));
    }
    let mut table = vec![0u32; (a.len() + 1) * width];
    for i in 1..=a.len() {
        for j in 1..=b.len() {
            let at = i * width + j;
            table[at] = if a[i - 1] == b[j - 1] {
                table[at - width - 1] + 1
            } else {
                table[at - width].max(table[at - 1])
            };
        }
    }
    let mut i = a.len();
    let mut j = b.len();
    let mut pairs = Vec::new();
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            (i, j) = (i - 1, j - 1);
            pairs.push((i, j));
        } else if table[(i - 1) * width + j] > table[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    Ok(pairs)
}
