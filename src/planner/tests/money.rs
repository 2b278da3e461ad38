use super::*;
use crate::planner::cost::Bill;

#[test]
fn continents_follow_from_cloud_names() {
    use crate::planner::continent::Continent::*;
    for (continent, names) in [
        (NorthAmerica, "East US 2,aws:us-gov-west-1,gcp:northamerica-northeast1-a,ca-central-1"),
        (Europe, "UK South,aws:eu-west-1,gcp:europe-west4-a"),
        (Asia, "southeastasia,aws:ap-southeast-1,Jio India West"),
        (Oceania, "Australia East,ap-southeast-2"),
        (SouthAmerica, "sa-east-1,brazilsouth"),
        (AfricaOrMiddleEast, "me-south-1,South Africa North"),
    ] {
        for region in regions(names) {
            assert_eq!(Continent::of(&region), Some(continent), "{region}");
        }
    }
    assert_eq!(Continent::of(&regions("basement")[0]), None);
}

#[test]
fn a_pair_is_priced_by_its_row_then_the_internet_then_the_default() {
    let table = "src;dst;cost\nus-east-1;eu-west-1;$0,01/GB\nus-east-1;internet;0,09";
    let prices = Prices::new(0.08).parse_transfer(table).unwrap();
    let all = regions("aws:us-east-1,aws:eu-west-1,gcp:us-east1");
    let expected = [[0.0, 0.01, 0.09], [0.05, 0.0, 0.05], [0.02, 0.05, 0.0]];
    assert_eq!(prices.transfer_matrix(&all), expected);
    assert_eq!(
        prices.unlisted(&all),
        [[1, 0], [1, 2], [2, 0], [2, 1]].map(|it| it.map(|at| &all[at]))
    );
}

#[test]
fn the_bill_counts_each_split_that_leaves_a_region() {
    let rules = SiteRules { only: vec!["*us".into()], ..<_>::default() };
    let network = Topology::new(&RttTable::built_in(), &regions("centralus"), &rules).unwrap();
    let costs = Costs::new(&network, WORKLOAD, &Prices::new(0.08));
    let model = Model { costs: Some(&costs), ..pando(&network, 1) };
    let placement = best(model, Axis::Cost, Scores::UNLIMITED).unwrap();
    // Four sites, two splits. Half of 1051.2 GB read is remote, as are three halves of 262.8 GB
    // written, at 2 cents.
    let bill = Bill { storage: 8.0, transfer: 18.396, total: 26.396 };
    assert_eq!(costs.monthly(&network, &placement), bill);
}
