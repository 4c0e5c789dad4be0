//! Files through the reader.

use proptest::prelude::*;
use shrike_cache::rdata;

use super::*;

fn read(text: &str) -> Result<Vec<String>, Error> {
    let show = |record: Record<'_>| {
        let data = rdata::to_text(record.rtype, &record.data()?);
        let ttl = record.ttl.map_or("-".to_owned(), |ttl| ttl.to_string());
        Ok(format!("{} {ttl} {} {data}", record.owner, record.rtype))
    };
    let reader = Reader::new(text, "example".parse().unwrap());
    reader.records().map(|record| show(record?)).collect()
}

#[test]
fn owners_ttls_and_origins_carry_over() {
    let text = "www A 192.0.2.1 ; one\n\
                \tin 1H aaaa ::1\n\
                # a remark\n\
                a\\. MX 1 @\n\
                $ttl 5m\n\
                $ORIGIN sub\n\
                @ SOA ns admin.example. ( 1 1h ; two\n 2m 1w 1d12h )\n\
                \x20 pasted.example. TXT \"a; (b)\" é\n\
                x TYPE65400 \\# 1 20\n";
    let expected = [
        "www.example. - A 192.0.2.1",
        "www.example. 3600 AAAA ::1",
        "a\\..example. 3600 MX 1 example.",
        "sub.example. 300 SOA ns.sub.example. admin.example. 1 3600 120 604800 129600",
        "pasted.example. 300 TXT \"a; (b)\" \"\\195\\169\"",
        "x.sub.example. 300 TYPE65400 \\# 1 20",
    ];
    assert_eq!(read(text).unwrap(), expected);
}

#[test]
fn the_mnemonics_of_adot_give_its_code_points() {
    let text =
        "ns DNST udp TCP DOT\n TLSADOT DANE-TA SPKI SHA2-256 00ff\n DS 1 NSV 2 00ff\n NSEC ns DNST";
    let expected = [
        "TYPE65400 \\# 1 e0",
        "TYPE65401 \\# 5 02 01 01 00 ff",
        "DS 1 253 2 00FF",
        "NSEC ns.example. TYPE65400",
    ];
    assert_eq!(
        read(text).unwrap(),
        expected.map(|record| format!("ns.example. - {record}"))
    );
}

#[test]
fn a_mistake_has_its_line_and_cause() {
    for (text, line, cause) in [
        ("a A 192.0.2.1\nb A 192.0.2", 2, "not an IPv4 address"),
        ("\n\na SOA ( a b", 3, "never closed"),
        ("a TXT \"b", 1, "quote is not closed"),
        ("a A )", 1, "has no \"(\""),
        ("a CH TXT b", 1, "class CH"),
        ("just some prose", 1, "not a record type"),
        (" A 192.0.2.1", 1, "no owner name"),
        ("a A \\# 3 010203", 1, "do not fit"),
        ("a TYPE999 text", 1, "RFC 3597"),
        ("a MX", 1, "bad MX data"),
        ("$GENERATE 1-2 a A ::1", 1, "not supported"),
        ("$INCLUDE other", 1, "zone files only"),
    ] {
        let error = read(text).unwrap_err();
        assert!(
            error.line == Some(line) && error.message.contains(cause),
            "{text}: {error:?}"
        );
    }
}

proptest! {
    #[test]
    fn no_text_panics(
        rtype in 0..70u16,
        words in prop::collection::vec("[0-9]{1,6}|[a-zA-Z0-9=.@é\\\\\"();#]{1,8}|\\\\#|alpn=h2|::1", 0..10),
    ) {
        let text = format!("a {} {}", Rtype::from_int(rtype), words.join(" "));
        prop_assert!(read(&text).map_or_else(|error| error.line == Some(1), |records| records.len() == 1));
    }
}
