//! What comes from the control socket, from neighbours on the link, and from Redis.

use shrike::control::Request;
use shrike_transport::redis::Value;

use crate::{block_on, message, texts};

pub fn request(input: &[u8]) -> bool {
    let Ok(request) = serde_json::from_slice::<Request>(input) else {
        return false;
    };
    assert_eq!(
        serde_json::from_str::<Request>(&serde_json::to_string(&request).unwrap()).unwrap(),
        request
    );
    true
}

pub fn requests() -> Vec<Vec<u8>> {
    texts([
        r#"{"command":"cache-lookup","name":"a\\.b\\200.example","type":"TYPE65"}"#,
        r#"{"command":"trace","name":"a.example","type":"aaaa","cd":true,"adotd":2}"#,
        r#"{"command":"nta-add","name":".","seconds":60}"#,
        r#"{"command":"policy-why","name":"a","client":"2001:db8::1"}"#,
    ])
}

pub fn mdns(input: &[u8]) -> bool {
    let found = shrike_discovery::read_packet(input, ([10, 0, 0, 2], 5353).into());
    assert!(
        found
            .refused
            .iter()
            .all(|refusal| !refusal.reason.contains(char::is_control))
    );
    !found.services.is_empty()
}

pub fn announcements() -> Vec<Vec<u8>> {
    let records = format!(
        "_doh._tcp.local. PTR a._doh._tcp.local.\na._doh._tcp.local. SRV 0 0 443 h.local.\n TXT path=/a%20 pri=1 domain=a.test alpn=h2,h3 fp_sha256={}\n",
        "ab".repeat(32)
    );
    vec![message::build(
        0x8400,
        None,
        [&records, "", "h.local. A 10.0.0.2\n AAAA fe80::2"],
    )]
}

pub fn redis(mut input: &[u8]) -> bool {
    let value = block_on(Value::read(&mut input));
    assert!(!matches!(&value, Some(Value::Refusal(reason)) if reason.contains(char::is_control)));
    value.is_some()
}

pub fn redis_replies() -> Vec<Vec<u8>> {
    texts([
        "*2\r\n$1\r\n0\r\n*3\r\n$-1\r\n:12\r\n+OK\r\n",
        "-ERR no\r\n",
    ])
}
