//! Drives the production protocol through faults, in virtual time, from one seed.

mod backup;
mod clocks;
mod disk;
mod exhaustive;
mod faults;
mod history;
mod jobs;
mod list_clients;
mod list_machine;
#[path = "../../loadtest/lists.rs"]
#[allow(dead_code, reason = "`verify` uses more of it")]
mod lists;
mod oracle;
mod page_oracle;
mod paged_lists;
mod plans;
mod process;
#[path = "../../loadtest/register.rs"]
mod register;
mod runner;
mod scenario;
mod sidecar;
mod slow_links;
mod workload;
mod world;

use std::iter::StepBy;
use std::ops::Range;

use crate::scenario::{PAGED_SEED_DIVISOR, run};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn paged_seeds(among: Range<u64>) -> StepBy<Range<u64>> {
    (among.start.next_multiple_of(PAGED_SEED_DIVISOR)..among.end)
        .step_by(PAGED_SEED_DIVISOR as usize)
}

fn run_all(seeds: impl Iterator<Item = u64>) {
    let mut runs = 0;
    let mut backups = 0;
    let (mut answered, mut transactions, mut epochs, mut failed) = (0, 0, 0, Vec::new());
    for seed in seeds {
        runs += 1;
        match run(seed) {
            Ok(summary) => {
                answered += summary.answered;
                transactions += summary.transactions;
                epochs += summary.epochs;
                backups += summary.backups;
            }
            Err(violation) => {
                println!("seed {seed}: {violation:#}");
                failed.push(seed);
            }
        }
    }
    println!(
        "{runs} seeds: {} violations, {answered} answered commands, {transactions} calls on lists, \
         {epochs} changes of plan, {backups} backups of paged lists",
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
fn more_seeds_with_pages() {
    run_all(paged_seeds(400..1500));
}

fn chosen_seeds() -> Range<u64> {
    let seeds = std::env::var("SEEDS").unwrap_or("0..100000".into());
    let (first, end) = seeds.split_once("..").expect("SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
#[ignore = "a long run; see docs/testing.md"]
fn many_seeds() {
    run_all(chosen_seeds());
}

#[test]
#[ignore = "a long run; see docs/testing.md"]
fn many_paged_seeds() {
    run_all(paged_seeds(chosen_seeds()));
}

#[test]
fn a_seed_replays_exactly() {
    assert!((0..10).all(|seed| run(seed).unwrap() == run(seed).unwrap()));
    assert_ne!(run(1).unwrap(), run(2).unwrap());
}

/// Each test removes one safety rule, and passes once a seed shows harm.
#[cfg(debug_assertions)]
mod is_caught_without {
    use pando::protocol::sabotage::REMOVED;
    use pando::protocol::sabotage::Rule;

    /// `first` is a seed that has noticed before. Any change may shift it, so the search goes on from there.
    fn catch(rule: Rule, first: u64) {
        REMOVED.set(Some(rule));
        // A rule about pages starts from a seed that has some, and needs to try no other kind.
        let has_pages = first.is_multiple_of(super::PAGED_SEED_DIVISOR);
        let mut seeds = (first..)
            .step_by(if has_pages { super::PAGED_SEED_DIVISOR as usize } else { 1 })
            .take(20_000);
        let caught = seeds.find_map(|seed| Some((seed, super::run(seed).err()?)));
        let (seed, violation) = caught.expect("no seed noticed");
        REMOVED.set(None);
        super::run(seed).expect("the seed must pass with the rule in place");
        println!("{rule:?}: seed {seed}: {}", violation.to_string().lines().next().unwrap_or(""));
    }

    macro_rules! rules {
        ($($name:ident: $rule:ident from $first:literal,)*) => {$(
            #[test]
            fn $name() {
                catch(Rule::$rule, $first);
            }
        )*};
    }

    rules! {
        counting_votes_per_ballot: CountVotesPerBallot from 2,
        keeping_the_old_split: KeepSplitUntilNextIsChosen from 263,
        phase_1b: WaitForPhase1b from 4,
        reads_heeding_open_versions: ReadsHeedOpenVersions from 16,
        the_recent_commands: KeepRecentCommands from 2,
        the_watermark: KeepWatermark from 22,
        promises_surviving_a_restart: PromisesSurviveRestart from 189,
        distrusting_old_attempts: DistrustOldAttempts from 1455,
        recording_a_retrys_decline: RecordDeclineOnRetry from 971,
        syncing_before_acknowledging: SyncBeforeAcknowledging from 2,
        committing_an_expiry: CommitExpiryBeforeReporting from 551,
        all_sites_agreeing_to_erase: EraseOnlyWhenAllAgree from 1041,
        validating_a_transactions_reads: ValidateReads from 66,
        rebuilding_an_empty_site: RebuildBeforeVoting from 1553,
        a_fresh_quorum_for_a_decline: DeclineOnAFreshQuorum from 143,
        sealing_missing_keys: SealMissingKeys from 32,
        withholding_votes_under_a_lease: WithholdVotesUnderLease from 202,
        honouring_leases_after_a_restart: HonourLeasesAfterRestart from 2543,
        a_bound_on_staleness: BoundStaleness from 47,
        seeding_only_once: SeedOnlyOnce from 58,
        closing_before_the_last_listing: CloseBeforeTheLastListing from 38,
        intents_on_keys_that_are_only_read: IntentsOnKeysThatAreOnlyRead from 65,
        fencing_missing_intents: FenceMissingIntents from 12,
        fencing_under_another_intent: FenceUnderOtherIntents from 72,
        later_rounds_counting: LaterRoundsCount from 18,
        resolving_only_after_the_record: ResolveOnlyAfterTheRecord from 73,
        the_first_closing_standing: FirstClosingStands from 19,
        sending_a_round_only_after_a_commit: SendARoundOnlyAfterACommit from 1,
        never_recreating_a_record: NeverRecreateARecord from 1,
        collecting_only_after_resolving: CollectOnlyAfterResolving from 3,
        intents_heeding_the_watermark: IntentsHeedTheWatermark from 7,
        intents_staying_in_their_epoch: IntentsStayInTheirEpoch from 73,
        receipts_for_forwarded_jobs: ReceiptsForForwardedBatches from 5,
        confirming_reads_of_held_keys: ConfirmReadsOfHeldKeys from 15,
        rounds_advancing_revisions: RoundsAdvanceRevisions from 13,
        reads_taking_effect_in_order: ReadsTakeEffectInOrder from 3,
        settling_before_the_next_write: SettleBeforeTheNextWrite from 387,
        keeping_the_pages_of_open_proposals: KeepPagesOfOpenProposals from 0,
        keeping_pages_stored_after_the_snapshot: KeepPagesStoredAfterTheSnapshot from 0,
        collecting_only_whole_trees: CollectOnlyWholeTrees from 2120,
        writing_back_new_pages: WriteBackNewPages from 10,
        intents_keeping_both_roots: IntentsKeepBothRoots from 0,
        copying_pages_to_their_new_key: CopyPagesToTheirNewKey from 0,
        staging_being_no_history: StagingIsNoHistory from 0,
        checking_clocks: CheckClocks from 57,
        full_disks_taking_removals: FullDisksTakeRemovals from 3,
        full_disks_taking_write_backs: FullDisksTakeWriteBacks from 66,
    }
}
