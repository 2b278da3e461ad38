use super::*;

/// Two clusters of three regions: 10 ms within each, 100 ms between them.
fn two_clusters() -> Topology {
    let pairs = (0..6).flat_map(|a| (0..a).map(move |b| (a, b)));
    let figures = pairs.map(|(a, b)| (a, b, if a / 3 == b / 3 { 10.0 } else { 100.0 })).collect();
    network(&RttTable::new(PairTable { regions: regions("a,b,c,x,y,z"), figures }), "a,x")
}

#[test]
fn the_bound_matches_cases_worked_on_paper() {
    let network = two_clusters();
    let limits = |read, write| Scores::UNLIMITED.with(Axis::Read, read).with(Axis::Write, write);
    let storage = |faults, limits| {
        let least = LowerBound::new(&network, faults).least(Axis::Storage, &limits);
        least.map(|least| (least * 1e4).round() / 1e4)
    };
    // Any n - f of the six hold a copy.
    assert_eq!(storage(1, limits(100.0, 100.0)), Some(1.2));
    assert_eq!(storage(2, limits(100.0, 100.0)), Some(1.5));
    // Each cluster holds a copy.
    assert_eq!(storage(1, limits(10.0, 100.0)), Some(2.0));
    // Writes would not meet; a read would ask one site; there are fewer than 2f + 1 sites.
    assert_eq!(storage(1, limits(100.0, 10.0)), None);
    assert_eq!(storage(1, limits(9.0, 100.0)), None);
    assert_eq!(storage(3, limits(100.0, 100.0)), None);

    let read = |most| {
        LowerBound::new(&network, 1)
            .least(Axis::Read, &limits(0.0, 100.0).with(Axis::Storage, most))
    };
    assert_eq!([2.0, 1.9, 1.1].map(read), [Some(10.0), Some(100.0), None]);
}

#[test]
fn pando_leaves_the_smallest_gap_across_continents() {
    let network = network(&RttTable::built_in(), "eastus,japanwest,westus");
    let [pando, epaxos, rs_paxos] = gap_volumes(&network, 1, 7, &Budget::unlimited()).unwrap();
    assert!(0.0 < pando && pando < epaxos.min(rs_paxos) && epaxos.max(rs_paxos) < 1.0);
}

#[test]
fn access_sets_keep_to_their_kind() {
    let table = RttTable::built_in();
    let [north_america, _, with_asia, _] =
        AccessKind::ALL.map(|kind| kind.sample(&table, table.regions(), 200));
    // Every choice of two or more from five regions.
    assert_eq!(north_america.len(), 26);
    let holds = |set: &[Region], names| regions(names).iter().all(|region| set.contains(region));
    assert!(with_asia.iter().any(|set| holds(set, "japanwest")));
    // These two are 13.5 ms apart.
    assert!(!with_asia.iter().any(|set| holds(set, "japanwest,koreasouth")));
    assert!(!with_asia.iter().any(|set| holds(set, "westeurope")));
}
