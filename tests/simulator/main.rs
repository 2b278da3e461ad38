//! Drives the production protocol through faults, in virtual time, from one seed.

mod bank;
mod desk;
mod disk;
mod exhaustive;
mod faults;
mod history;
mod jobs;
mod oracle;
mod plans;
mod process;
#[path = "../../loadtest/register.rs"]
mod register;
mod scenario;
mod workload;
mod world;

use std::ops::Range;

use scenario::run;

fn run_all(seeds: Range<u64>) {
    let (mut answered, mut transactions, mut epochs, mut failed) = (0, 0, 0, Vec::new());
    for seed in seeds.clone() {
        match run(seed) {
            Ok(summary) => {
                answered += summary.answered;
                transactions += summary.transactions;
                epochs += summary.epochs;
            }
            Err(violation) => {
                println!("seed {seed}: {violation:#}");
                failed.push(seed);
            }
        }
    }
    println!(
        "seeds {seeds:?}: {} violations, {answered} answered commands, {transactions} bank jobs, \
         {epochs} changes of plan",
        failed.len()
    );
    assert!(failed.is_empty(), "seeds {failed:?} failed; docs/testing.md says how to replay one");
    assert!(answered > 0);
}

#[test]
fn a_few_hundred_seeds() {
    run_all(0..400);
}

#[test]
#[ignore = "a long run; see docs/testing.md"]
fn many_seeds() {
    let seeds = std::env::var("SEEDS").unwrap_or("0..100000".into());
    let (first, end) = seeds.split_once("..").expect("SEEDS is FIRST..END");
    run_all(first.parse().unwrap()..end.parse().unwrap());
}

#[test]
fn a_seed_replays_exactly() {
    assert!((0..10).all(|seed| run(seed).unwrap() == run(seed).unwrap()));
    assert_ne!(run(1).unwrap(), run(2).unwrap());
}

/// Each test removes one safety rule, and passes once a seed shows harm.
#[cfg(debug_assertions)]
mod is_caught_without {
    use pando::protocol::sabotage::{REMOVED, Rule};

    fn catch(rule: Rule) {
        REMOVED.set(Some(rule));
        let caught = (0..20_000).find_map(|seed| Some((seed, super::run(seed).err()?)));
        let (seed, violation) = caught.expect("no seed noticed");
        REMOVED.set(None);
        super::run(seed).expect("the seed must pass with the rule in place");
        println!("{rule:?}: seed {seed}: {}", violation.to_string().lines().next().unwrap_or(""));
    }

    macro_rules! rules {
        ($($name:ident: $rule:ident,)*) => {$(
            #[test]
            fn $name() {
                catch(Rule::$rule);
            }
        )*};
    }

    rules! {
        counting_votes_per_ballot: CountVotesPerBallot,
        keeping_the_old_split: KeepSplitUntilNextIsChosen,
        phase_1b: WaitForPhase1b,
        reads_heeding_open_versions: ReadsHeedOpenVersions,
        the_recent_commands: KeepRecentCommands,
        the_watermark: KeepWatermark,
        promises_surviving_a_restart: PromisesSurviveRestart,
        distrusting_old_attempts: DistrustOldAttempts,
        recording_a_retrys_decline: RecordDeclineOnRetry,
        syncing_before_acknowledging: SyncBeforeAcknowledging,
        committing_an_expiry: CommitExpiryBeforeReporting,
        all_sites_agreeing_to_erase: EraseOnlyWhenAllAgree,
        validating_a_transactions_reads: ValidateReads,
        rebuilding_an_empty_site: RebuildBeforeVoting,
        a_fresh_quorum_for_a_decline: DeclineOnAFreshQuorum,
        sealing_missing_keys: SealMissingKeys,
        withholding_votes_under_a_lease: WithholdVotesUnderLease,
        honouring_leases_after_a_restart: HonourLeasesAfterRestart,
        a_bound_on_staleness: BoundStaleness,
        seeding_only_once: SeedOnlyOnce,
        closing_before_the_last_listing: CloseBeforeTheLastListing,
    }
}
