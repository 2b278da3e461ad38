//! Reed-Solomon splits: any `k` of `n` rebuild a body.

use std::collections::BTreeMap;

use bytes::Bytes;
use reed_solomon_erasure::galois_8::ReedSolomon;

pub struct Code {
    k: usize,
    n: usize,
    /// `None` when there is nothing to compute: replication, or no parity.
    parity: Option<ReedSolomon>,
}

impl Code {
    pub fn new(k: usize, n: usize) -> Self {
        let parity = (1 < k && k < n)
            .then(|| ReedSolomon::new(k, n - k).expect("a plan has fewer than 256 sites"));
        Self { k, n, parity }
    }

    fn split_len(&self, body_len: usize) -> usize {
        body_len.div_ceil(self.k).max(1)
    }

    /// All `n` splits. The first `k` are the body itself, padded with zeros.
    pub fn encode(&self, body: &Bytes) -> Vec<Bytes> {
        if self.k == 1 {
            return vec![body.clone(); self.n];
        }
        let len = self.split_len(body.len());
        let mut splits: Vec<Bytes> = (0..self.k)
            .map(|index| {
                let part =
                    body.slice((index * len).min(body.len())..body.len().min((index + 1) * len));
                if part.len() == len {
                    return part;
                }
                let mut padded = Vec::from(part);
                padded.resize(len, 0);
                padded.into()
            })
            .collect();
        if let Some(code) = &self.parity {
            let mut parity = vec![vec![0; len]; self.n - self.k];
            code.encode_sep(&splits, &mut parity).expect("the splits are of equal length");
            splits.extend(parity.into_iter().map(Bytes::from));
        }
        splits
    }

    /// Rebuilds a body from splits by index. `None` if fewer than `k` have the right length.
    pub fn decode(&self, splits: &BTreeMap<usize, Bytes>, body_len: usize) -> Option<Bytes> {
        if self.k == 1 {
            return splits.values().find(|split| split.len() == body_len).cloned();
        }
        let len = self.split_len(body_len);
        let usable = splits.range(..self.n).filter(|(_, split)| split.len() == len);
        let usable: Vec<(&usize, &Bytes)> = usable.take(self.k).collect();
        let (highest_index, _) = usable.get(self.k - 1)?;
        let mut body = Vec::with_capacity(len * self.k);
        if **highest_index < self.k {
            usable.iter().for_each(|(_, split)| body.extend_from_slice(split));
        } else {
            let mut all = vec![None; self.n];
            for (index, split) in usable {
                all[*index] = Some(split.to_vec());
            }
            self.parity.as_ref()?.reconstruct_data(&mut all).ok()?;
            all.iter().take(self.k).flatten().for_each(|split| body.extend_from_slice(split));
        }
        body.truncate(body_len);
        Some(body.into())
    }
}

/// Fails on a processor that lacks the instructions that the coding routines were compiled for,
/// which would otherwise end the process with SIGILL at the first write.
pub fn check_processor() -> anyhow::Result<()> {
    #[cfg(target_arch = "x86_64")]
    if option_env!("RUST_REED_SOLOMON_ERASURE_ARCH").is_none_or(|arch| arch == "haswell") {
        anyhow::ensure!(
            is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2"),
            "this build of pando needs a processor with AVX2 and BMI2; for this one, run `cargo \
             clean`, and rebuild it with RUST_REED_SOLOMON_ERASURE_ARCH=x86-64 in the environment"
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_k_splits_rebuild_the_body_and_fewer_do_not() {
        for (k, n) in [(1, 1), (1, 3), (2, 2), (2, 6), (3, 7)] {
            let code = Code::new(k, n);
            for len in [0, 1, 2, 31, 1000, 4097] {
                let body: Bytes = (0..len).map(|i| (i * 7 + i / 256) as u8).collect();
                let splits = code.encode(&body);
                assert!(splits.iter().all(|split| split.len() <= len / k + 1));
                for subset in 0u32..1 << n {
                    let some = splits.iter().cloned().enumerate();
                    let some = some.filter(|(index, _)| subset >> index & 1 == 1).collect();
                    let expected = (subset.count_ones() as usize >= k).then(|| body.clone());
                    assert_eq!(code.decode(&some, len), expected, "k={k} n={n} {subset:b}");
                }
            }
        }
    }
}
