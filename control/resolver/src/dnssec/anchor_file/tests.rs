//! Each form of anchor file.

use super::*;

const NOW: u64 = 1_800_000_000;
const DIGEST: &str = "E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D";
/// An Ed25519 key whose tag is 3613 with flags 257 (RFC 8080 section 6.1).
const KEY: &str = "l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=";

fn read_at(text: &str, now: u64) -> Result<Vec<String>, Error> {
    let text = text.replace("DIGEST", DIGEST).replace("BASE64", KEY);
    let show = |anchor: &TrustAnchor| format!("{} {}", anchor.zone, anchor.tag().unwrap());
    Ok(TrustAnchor::read_all(&text, now)?
        .iter()
        .map(show)
        .collect())
}

fn xml(digests: &[(u16, &str)]) -> String {
    let digest = |(tag, times): &(u16, &str)| {
        format!(
            "<KeyDigest id='k' {times}>\n<KeyTag>{tag}</KeyTag><Algorithm>8</Algorithm>\
             <DigestType>2</DigestType><Digest>\n DIGEST\n</Digest></KeyDigest>\n"
        )
    };
    let digests: String = digests.iter().map(digest).collect();
    format!("\n<?xml version='1.0'?>\n<TrustAnchor><Zone>.</Zone>\n{digests}</TrustAnchor>")
}

#[test]
fn every_form_gives_the_keys_that_it_trusts() {
    let cases: [(&str, &[&str]); 6] = [
        (
            ". IN DS 20326 8 2 DIGEST\n. ds 20326 RSASHA256 2 DIGEST",
            &[". 20326"],
        ),
        (
            "Corp.Example 60 DNSKEY 257 3 15 BASE64\n. DS 1 8 2 DIGEST\n. DS 2 200 2 DIGEST",
            &["corp.example. 3613", ". 1"],
        ),
        (
            ";; ANSWER SECTION:\n.\t60 IN DNSKEY 257 3 15 (\n\tBASE64\n\t) ; KSK\n\
             .\t60 IN RRSIG DNSKEY 15 0 60 [omitted]\n. 60 IN DNSKEY 385 3 15 BASE64\n;; MSG SIZE",
            &[". 3613"],
        ),
        (
            ";;id: . 1\n. 60 IN DNSKEY 257 3 15 BASE64 ;{id = 3613} ;;state=2 [  VALID  ]\n\
             . 60 IN DNSKEY 256 3 15 BASE64 ;{id = 3612} ;;state=1 [ ADDPEND ] ;;count=1",
            &[". 3613"],
        ),
        (
            "/* trust-anchors { x; }; */\noptions { a \"b\"; };\ntrust-anchors{ # one\n\
             . initial-ds 20326 8 2 \"\n DIGEST\"; // two\n\"a.\" STATIC-KEY 257 3 15 \"BASE64\";\n};",
            &[". 20326", "a. 3613"],
        ),
        (
            "trusted-keys {\n\".\" 257 3 15 \"BASE64\";\n};",
            &[". 3613"],
        ),
    ];
    for (text, expected) in cases {
        assert_eq!(read_at(text, NOW).unwrap(), expected, "{text}");
    }
}

#[test]
fn xml_gives_the_keys_whose_time_it_is_even_with_a_clock_in_1970() {
    let text = xml(&[
        (
            1,
            "validFrom='2010-07-15T00:00:00+00:00' validUntil='2019-01-11T00:00:00+00:00'",
        ),
        (2, "validFrom='2017-02-02T00:00:00+00:00'"),
        (3, "validFrom='2090-01-01T00:00:00Z'"),
    ]);
    assert_eq!(read_at(&text, NOW).unwrap(), [". 2"]);
    assert_eq!(read_at(&text, 0).unwrap(), [". 2", ". 3"]);
}

#[test]
fn a_file_that_would_validate_nothing_is_an_error() {
    let expired = xml(&[(
        1,
        "validFrom='2010-07-15T00:00:00Z' validUntil='2019-01-11T00:00:00Z'",
    )]);
    for (text, line, cause) in [
        ("", None, "no trust anchor"),
        (
            "; nothing\n. NS a.root-servers.net.",
            None,
            "no trust anchor",
        ),
        ("<html></html>", None, "no trust anchor"),
        ("trust-anchors { };", None, "no trust anchor"),
        ("nameserver 192.0.2.1", Some(1), "not a record"),
        ("\n. DS 1 8 2 E06D", Some(2), "2 bytes instead of 32"),
        (". DNSKEY 257 3 15 l02Woi0i", Some(1), "cut short"),
        (
            ". DS 1 8 2 DIGEST\na DS 1 3 2 DIGEST",
            Some(2),
            "a. has no other anchor",
        ),
        (". DNSKEY 385 3 15 BASE64", Some(1), "revoked"),
        (
            "trust-anchors {\n. initial-ds 1 8;\n};",
            Some(2),
            "looks like",
        ),
        (
            "trust-anchors {\n. initial-ds 1 8 2 \"",
            Some(2),
            "closing \"",
        ),
        (&expired, Some(4), "time is over"),
    ] {
        let error = read_at(text, NOW).unwrap_err();
        assert!(
            error.line == line && error.message.contains(cause),
            "{text}: {error:?}"
        );
    }
}
