//! Zones that are refused, and the real root zone. `end_to_end/zones.rs` compares answers with NSD's.

use super::*;
use crate::dnssec::TrustAnchor;
use crate::zonefile::Reader;

const SOA: &str = "$TTL 60\n@ SOA ns admin 1 2 3 4 5\n";

fn load(origin: &str, text: &str) -> Result<LocalZone, String> {
    let origin: Name = origin.parse().unwrap();
    let mut builder = ZoneBuilder::new(origin.clone(), Source::Zone, 0);
    for record in Reader::new(text, origin).records().map(Result::unwrap) {
        builder.add_text(record).map_err(|error| error.message)?;
    }
    builder.finish()
}

#[test]
fn a_zone_that_contradicts_itself_is_refused() {
    for (text, cause) in [
        ("www.other. A 192.0.2.1", "outside the zone"),
        ("www A 192.0.2.1\nwww CNAME a", "CNAME and other data"),
        ("www CNAME a\nwww CNAME b", "more than one CNAME"),
        ("sub SOA ns admin 1 2 3 4 5", "must be at example."),
    ] {
        let error = load("example", &format!("{SOA}{text}")).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert!(
        load("example", "www 60 A 192.0.2.1")
            .unwrap_err()
            .contains("no SOA")
    );
}

#[test]
fn each_record_comes_back_once_with_its_own_ttl() {
    let zone = load(
        "example",
        &format!("{SOA}a 30 A 192.0.2.1\na 10 A 192.0.2.2\na 20 A 192.0.2.3\n{SOA}"),
    )
    .unwrap();
    assert_eq!(
        zone.records().map(|record| record.ttl).collect::<Vec<_>>(),
        [60, 30, 10, 20]
    );
}

#[test]
#[ignore = "reads ../shared"]
fn the_root_zone_of_2017_verifies_only_then_and_only_unchanged() {
    const THEN: u64 = 1_503_489_600;
    let text = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../../shared/data/root-2017.zone"
    ))
    .unwrap();
    let ds = ". DS 19036 8 2 49AAC11D7B6F6446702E54A1607371607A1A41855200FD2CE1CDDE32F24E8FB5";
    let (zone, anchors) = (
        load(".", &text).unwrap(),
        TrustAnchor::read_all(ds, THEN).unwrap(),
    );
    assert!(zone.verify(&anchors, THEN).unwrap() > 86_400);
    assert!(zone.verify(&anchors, THEN + 40 * 86_400).is_err());
    assert!(zone.verify(&TrustAnchor::root()[1..], THEN).is_err());
    let forged = load(".", &format!("{text}\ncom. 60 DS 1 8 2 {:064}", 0)).unwrap();
    assert!(
        forged
            .verify(&anchors, THEN)
            .unwrap_err()
            .starts_with("com. DS")
    );
}
