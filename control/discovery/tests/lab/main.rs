//! The crate on real links, against Avahi, NSD and itself. Needs root.

mod avahi;
mod link;
mod unicast;

use std::time::Duration;

use shrike_bench::lab::{Interface, Namespace, wait_until};
use shrike_discovery::{Advertiser, Facts, Found, Kind, Listener, browse};

/// Only a failure waits this out.
const PATIENCE: Duration = Duration::from_secs(20);

/// All three kinds, on every address.
fn facts() -> Facts {
    let mut listeners = Vec::new();
    for (kind, port) in Kind::ALL.into_iter().zip([853, 443, 853]) {
        listeners.extend(["0.0.0.0", "[::]"].map(|any| Listener {
            kind,
            address: format!("{any}:{port}").parse().unwrap(),
        }));
    }
    Facts {
        instance: "Edge".to_owned(),
        name: "dns.lab.test".parse().ok(),
        fingerprint: [0xab; 32],
        priority: 10,
        listeners,
    }
}

fn advertise(host: &Interface, facts: &Facts) -> Advertiser {
    let start = || Advertiser::start(&[], facts);
    host.namespace.run(start).unwrap()
}

fn block_on<T: Send>(namespace: &Namespace, future: impl Future<Output = T> + Send) -> T {
    namespace.run(|| {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_all().build().unwrap().block_on(future)
    })
}

/// Browses until the result is `wanted`.
fn browse_until(host: &Interface, wanted: impl Fn(&Found) -> bool) -> Found {
    let mut found = Found::default();
    let succeeded = wait_until(PATIENCE, || {
        found = block_on(&host.namespace, browse(&[], Duration::from_millis(1500))).unwrap();
        wanted(&found)
    });
    assert!(succeeded, "{found:?}");
    found
}
