//! Switches that each remove one safety rule, to prove that the simulator would notice.
//!
//! Release builds have no switch: there [`removed`] is a constant `false`.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    CountVotesPerBallot,
    KeepSplitUntilNextIsChosen,
    WaitForPhase1b,
    ReadsHeedOpenVersions,
    KeepRecentCommands,
    KeepWatermark,
    PromisesSurviveRestart,
    DistrustOldAttempts,
    RecordDeclineOnRetry,
    SyncBeforeAcknowledging,
    CommitExpiryBeforeReporting,
    EraseOnlyWhenAllAgree,
    RebuildBeforeVoting,
    ValidateReads,
    DeclineOnAFreshQuorum,
    SealMissingKeys,
    SeedOnlyOnce,
    CloseBeforeTheLastListing,
    WithholdVotesUnderLease,
    HonourLeasesAfterRestart,
    BoundStaleness,
    IntentsOnKeysThatAreOnlyRead,
    FenceMissingIntents,
    FenceUnderOtherIntents,
    LaterRoundsCount,
    ResolveOnlyAfterTheRecord,
    FirstClosingStands,
    SendARoundOnlyAfterACommit,
    NeverRecreateARecord,
    CollectOnlyAfterResolving,
    IntentsHeedTheWatermark,
    IntentsStayInTheirEpoch,
    ReceiptsForForwardedBatches,
    ConfirmReadsOfHeldKeys,
    RoundsAdvanceRevisions,
    ReadsTakeEffectInOrder,
    SettleBeforeTheNextWrite,
    KeepPagesOfOpenProposals,
    KeepPagesStoredAfterTheSnapshot,
    CollectOnlyWholeTrees,
    WriteBackNewPages,
    IntentsKeepBothRoots,
    CopyPagesToTheirNewKey,
    StagingIsNoHistory,
    CheckClocks,
    FullDisksTakeRemovals,
    FullDisksTakeWriteBacks,
    SyncSledsWrites,
    SyncSledsBlobsFirst,
    DropSledsUnfinishedSnapshot,
}

#[cfg(debug_assertions)]
thread_local! {
    /// The rule that nodes on this thread ignore.
    pub static REMOVED: std::cell::Cell<Option<Rule>> = const { std::cell::Cell::new(None) };
}

#[cfg(debug_assertions)]
pub fn removed(rule: Rule) -> bool {
    REMOVED.get() == Some(rule)
}

#[cfg(not(debug_assertions))]
pub const fn removed(_: Rule) -> bool {
    false
}
