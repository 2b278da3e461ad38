//! The inequalities that make a plan safe and available.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Quorums {
    pub phase1a: usize,
    pub phase1b: usize,
    pub phase2: usize,
}

impl Quorums {
    /// Each inequality that fails for `n` sites, `k` data splits and `f` faults, with its reason.
    pub fn violations(self, n: usize, k: usize, f: usize) -> Vec<String> {
        let Self { phase1a: q1a, phase1b: q1b, phase2: q2 } = self;
        let mut failed = Vec::new();
        let mut require = |holds: bool, rule: &str, reason: &str| {
            if !holds {
                failed.push(format!(
                    "{rule} fails with n = {n}, k = {k}, f = {f}, q1a = {q1a}, q1b = {q1b}, \
                     q2 = {q2}: {reason}"
                ));
            }
        };
        require(q1a + q2 > n, "q1a + q2 > n", "a read could miss the latest write");
        require(q1b + q2 >= n + k, "q1b + q2 >= n + k", "Phase 1b could find too few splits");
        require(q1a >= k.max(f + 1), "q1a >= max(k, f + 1)", "the Phase 1a quorum is too small");
        require(q2 >= f + k, "q2 >= f + k", "losing f sites could lose a write");
        require(q1a + f <= n, "q1a <= n - f", "losing f sites would stop reads");
        require(q1b + f <= n, "q1b <= n - f", "losing f sites would stop recovery");
        require(q2 + f <= n, "q2 <= n - f", "losing f sites would stop writes");
        failed
    }
}
