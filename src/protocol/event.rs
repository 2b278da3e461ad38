//! What the protocol counts for its operator, as `pando_protocol_events_total`.

/// Something that an operator may want counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ProtocolEvent {
    FastRead,
    FastWrite,
    WideRead,
    ReadRequest,
    Hedge,
    CachedBody,
    LeasedRead,
    StaleRead,
    ReadThroughWrite,
    Phase1b,
    WriteBack,
    Conflict,
    DelegateFallback,
    RoundCommitted,
    RoundLost,
    JobForwarded,
    SeriesRecovered,
    ClockAhead,
    CorruptSplit,
    Repaired,
    Erased,
    PageFetch,
    PageRepaired,
    PageCollected,
}
