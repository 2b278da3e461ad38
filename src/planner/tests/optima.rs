//! Known answers on the built-in table.

use std::time::Duration;

use super::*;

fn limits(write_ms: f64) -> Scores {
    Scores::UNLIMITED.with(Axis::Write, write_ms).with(Axis::Storage, 3.0).with(Axis::Sites, 7.0)
}

#[test]
fn the_optima_of_an_exhaustive_search_are_found() {
    for (front_ends, write_slo, expected, three_replicas) in [
        ("centralus,eastus,northcentralus,westus", 100.0, [45.5, 45.5, 3.0], 45.5),
        ("canadaeast,centralus,northeurope,westeurope", 150.0, [29.0, 105.0, 3.0], 86.0),
        ("centralus,japanwest,koreasouth", 300.0, [15.0, 156.0, 2.0], 129.5),
        ("australiaeast,northeurope,southeastasia,westus", 300.0, [96.0, 237.0, 2.5], 148.5),
        ("eastus,westeurope,japanwest", 300.0, [22.0, 241.5, 3.0], 140.0),
    ] {
        let network = network(&RttTable::built_in(), front_ends);
        let scores = best(pando(&network, 1), Axis::Read, limits(write_slo)).unwrap().scores;
        assert_eq!([Axis::Read, Axis::Write, Axis::Storage].map(|axis| scores[axis]), expected);
        let epaxos = Model { protocol: ConsensusProtocol::EPaxos, ..pando(&network, 1) };
        let replicated = best(epaxos, Axis::Read, limits(f64::INFINITY)).unwrap();
        assert_eq!(replicated.scores[Axis::Read], three_replicas);
    }
}

#[test]
fn a_search_without_time_says_so() {
    let network = network(&RttTable::built_in(), "eastus,japanwest");
    let mut solver = Solver::new(pando(&network, 1));
    let spent = Budget::new(Duration::ZERO, |_, _| {});
    let outcome = solver.optimize(Axis::Read, limits(300.0), &spent);
    assert!(outcome.best.is_none() && outcome.cut.is_some());

    solver.optimize(Axis::Write, limits(300.0), &Budget::unlimited());
    let outcome = solver.optimize(Axis::Read, limits(300.0), &spent);
    let optimum = best(solver.model, Axis::Read, limits(300.0)).unwrap().scores[Axis::Read];
    assert!(outcome.cut.unwrap().floor <= optimum);
    assert!(outcome.best.unwrap().scores[Axis::Read] >= optimum);
}

#[test]
fn each_remedy_works_and_nothing_less_does() {
    let network = network(&RttTable::built_in(), "eastus,westeurope,japanwest");
    let model = pando(&network, 1);
    for (read, write, expected) in [(22.0, 200.0, 2), (5.0, 50.0, 1)] {
        let asked = limits(write).with(Axis::Read, read);
        let found = remedies(&mut Solver::new(model), asked, &Budget::unlimited());
        assert_eq!(found.len(), expected, "{found:?}");
        for remedy in found {
            let raised = remedy.iter().fold(asked, |all, (axis, value)| all.with(*axis, *value));
            assert!(best(model, Axis::Read, raised).is_some());
            for (axis, value) in remedy {
                assert!(best(model, Axis::Read, raised.with(axis, value.next_down())).is_none());
            }
        }
    }
}

#[test]
fn a_lost_site_costs_the_next_nearest_and_the_delegate() {
    let line = "a,b,10\na,c,20\na,d,30\nb,c,10\nb,d,20\nc,d,10";
    let network = network(&RttTable::parse(line).unwrap(), "a");
    let shape = Shape { sites: 4, data_splits: 2, read_quorum: 2, write_quorum: 3 };
    let model = pando(&network, 1);
    let placement = model.place(shape, network.candidates, &Scores::UNLIMITED).unwrap();
    let (up, down) = (model.latency(&placement, 0), model.latency_with_site_down(&placement, 0));
    assert_eq!((up.read_ms, up.write_ms), (10.0, 20.0));
    assert_eq!(down.map(|down| (down.read_ms, down.write_ms)), Some((20.0, 50.0)));
}

#[test]
fn no_frontier_row_beats_another() {
    let network = network(&RttTable::built_in(), "eastus,westeurope,japanwest");
    let budget = Budget::unlimited();
    let rows = Frontier::new(Solver::new(pando(&network, 1)), limits(300.0)).rows(&budget);
    assert!(rows.iter().any(|row| row.placement.scores[Axis::Read] == 22.0));
    for row in &rows {
        let corner = row.placement.scores.with(Axis::Sites, 7.0);
        assert_eq!(rows.iter().filter(|other| other.placement.scores.within(&corner)).count(), 1);
    }
}
