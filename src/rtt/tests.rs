use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn region(name: &str) -> Region {
    name.parse().unwrap()
}

fn one_way(table: &RttTable, a: &str, b: &str) -> Option<f64> {
    table.one_way_ms(&region(a), &region(b))
}

fn error(text: &str) -> String {
    format!("{:#}", RttTable::parse(text).unwrap_err())
}

#[test]
fn every_shape_of_one_table_reads_alike() {
    for text in [
        "from,East US,b,c\neastus,0,10,30.5\nb,12,0,\nc,30.5,,0",
        "Round trips, July\n\n;East US;b;c\nEast US;;11 ms;30,5 ms\nb;;;n/a\nAverage;1;2;3",
        "eastus\tb\tc\neastus\t0\t11\t30.5\nb\t11\t0\t0\nc\t30.5\t0\t0",
        "| | eastus | b | c |\n|---|---|---|---|\n| eastus | - | 11 | 30.5 |\n| b | 11 | - | - |",
        "b,,c,note,eastus,region\nms,,ms,,ms,\n11,,30.5,checked,0,\"East\nUS\"\n0,,,,11,b",
        ",eastus,b,c\nunit,ms,s,[ms]\neastus,0,0.011,30.5\nb,11,0,\nc,30.5,,0",
        "region,eastus,b,c\n(s),(s),(s),(s)\neastus,0,0.011,0.0305",
        "from,to,rtt\nname,name,µs\neastus,b,11000\neastus,c,30500",
        "from,to,rtt\n**eastus**,\u{1b}[1;32mb\u{1b}[0m,１１\n`c`,eastus,３０．５",
        "eastus,b,11\nc,eastus,30.5\n# a note, with a comma\n",
        "eastus  b  11ms\nc  eastus  0.0305s",
        "min_rtt,dst_tier,dstRegion,src,avg_rtt\n1,x,b,eastus,11\n1,y,b,eastus,40\n1,x,c,eastus,30.5",
        "From,To,RTT (s)\n\"East US\",b,\"0,011\"\nc, \"East US\" ,\"0,0305\"\nb,c,",
    ] {
        let table = RttTable::parse(text).unwrap_or_else(|error| panic!("{text}: {error:#}"));
        assert_eq!(table.regions().len(), 3, "{text}");
        assert_eq!(one_way(&table, "b", "eastus"), Some(5.5), "{text}");
        assert_eq!(one_way(&table, "eastus", "c"), Some(15.25), "{text}");
        assert_eq!(one_way(&table, "b", "c"), None, "{text}");
        assert_eq!(one_way(&table, "b", "b"), Some(0.0), "{text}");
    }
}

#[test]
fn a_bad_cell_is_named_with_its_line() {
    assert!(error("from,to,rtt\na,b,1\na,c,fast").contains("\"fast\" on line 3"));
    assert!(error("from,to,rtt\na,b,-4").contains("from 0 to 60000 ms"));
    assert!(error("from,to,rtt\na,b,\"1,200\"").contains("decimals or thousands"));
    assert!(error("from,to,rtt\na,b,1,5").contains("line 2 has more than"));
    assert!(error("from,to,rtt\na,b,0").contains("no round trip"));
    assert!(error("a,b,1\n\n\n\"a,c,1\nb,c,1").contains("line 4 opens a quote"));
    assert!(error(",a,b\na,,9\nb,9 km,").contains("\"9 km\" on line 3"));
    assert!(error("a,b,c\n0,7,9\n7,0,8\n9,8,0").contains("found no table"));
    assert!(error("region,a,b,c\n,0,7.5,9\n,7.5,0,8\n,9,8,0").contains("found no table"));
    assert!(error("hello").contains("found no table"));
}

#[test]
fn require_names_what_is_missing() {
    let table = RttTable::parse("westus,eastus,70\nwestus,japan,110").unwrap();
    table.require(&[region("West US"), region("japan")]).unwrap();
    let missing = table.require(&["eastus", "japan", "westsu"].map(region)).unwrap_err();
    assert!(missing.to_string().contains("did you mean westus?"), "{missing}");
    assert!(missing.to_string().contains("between eastus and japan"), "{missing}");
}

#[test]
fn csv_reads_back_exactly() {
    let odd = "from,to,rtt\n\"=a,\"\"b\",7,0.1\n7,#c;d,33.333333333\n7,=ab,0.2";
    for table in [RttTable::built_in(), RttTable::parse(odd).unwrap()] {
        for count in 1..=table.regions().len() {
            let regions = &table.regions()[..count];
            let csv = table.to_csv(regions);
            assert!(!csv.contains("\"="), "{csv}");
            let again = RttTable::parse(&csv).unwrap();
            assert_eq!(again.regions(), regions);
            for (a, b) in regions.iter().flat_map(|a| regions.iter().map(move |b| (a, b))) {
                assert_eq!(again.one_way_ms(a, b), table.one_way_ms(a, b));
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..<_>::default() })]

    #[test]
    fn no_text_yields_a_free_hop(text in "((a|b|é|from|to|rtt|0|1,5|2ms|\"|#|)[,;\n\n ]){0,30}") {
        if let Ok(table) = RttTable::parse(&text) {
            prop_assert!(table.directed_ms.iter().flatten().all(|ms| *ms > 0.0));
        }
    }
}

#[test]
fn a_table_that_could_be_misread_is_refused() {
    for (text, cause) in [
        ("region a b c\na 70 80\nb 70 140\nc 80 140", "line 2 has too few cells"),
        ("a b c\na 70 80\nb 70 140\nc 80 140", "line 2 has too few cells"),
        ("from,to,rtt\nus-west-2,us-west2,25", "count as one region"),
        ("from;to;rtt\na;b;70,5\na;c;1.200", "decimals or thousands"),
    ] {
        assert!(error(text).contains(cause), "{text}");
    }
    let table = RttTable::parse("from,to,rtt_p99,rtt_ms\na,b,700,70").unwrap();
    assert_eq!(one_way(&table, "a", "b"), Some(35.0));
}
