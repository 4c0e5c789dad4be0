//! Running workers allocate nothing. This has a process of its own, since it replaces the
//! allocator. Needs root.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use shrike_bench::lab::{Lab, Message, UdpClient};
use shrike_cache::samples::{Sample, name, serve};
use shrike_cache::table::{Key, Variant};
use shrike_cache::{Cache, Rtype, clock};
use shrike_fastpath::{Acl, Ede, FastPath, Hook, Job, Mode, Reply, Settings, Tier};

#[global_allocator]
static ALLOCATOR: Counting = Counting;
static BY_WORKERS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

fn is_worker() -> bool {
    let mut name = [0u8; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    name.starts_with(b"af-xdp") || name.starts_with(b"socket")
}

// SAFETY: both methods pass their arguments on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BY_WORKERS.fetch_add(is_worker().into(), Relaxed);
        // SAFETY: the caller's promises hold for `System` too.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `pointer` came from `System`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// A hit, a refusal, and a miss with its reply.
fn exchange(client: &UdpClient, fast_path: &FastPath) {
    assert_eq!(
        client
            .ask(&Message::query("www.test", Rtype::A))
            .unwrap()
            .answer
            .len(),
        1
    );
    client
        .ask(&Message::query("www.test", Rtype::AXFR))
        .unwrap();
    client
        .send(&Message::query("miss.test", Rtype::A).to_bytes())
        .unwrap();
    let mut job = None;
    shrike_bench::lab::wait_until(std::time::Duration::from_secs(10), || {
        job = fast_path.jobs().pop();
        job.is_some()
    });
    let Some(Job::Miss(miss)) = job else {
        panic!("the miss did not arrive")
    };
    let failure = Reply::error(domain::base::iana::OptRcode::SERVFAIL, Ede::new(0, ""));
    miss.reply(&failure, fast_path.control_counters());
    client.receive().unwrap();
}

#[test]
fn workers_allocate_nothing_for_hits_misses_or_errors() {
    for (mode, tier) in [(Mode::AfXdp, Tier::AfXdp), (Mode::Off, Tier::Socket)] {
        let lab = Lab::new().unwrap();
        let address = (lab.server.ipv4, 53).into();
        let settings = Settings {
            keep_answering: false,
            pin_dir: "/nonexistent".into(),
            listen: vec![address],
            interfaces: vec![lab.server.name.clone()],
            mode,
            hooks: vec![Hook::Native],
            cores: vec![core_affinity::get_core_ids().unwrap()[0].id],
            busy_poll: false,
            geometry: Cache::table_geometry(1 << 20),
            queue_length: 64,
        };
        let acl = Acl::new(&["10.0.0.0/8".parse().unwrap()]);
        let fast_path = lab
            .server
            .namespace
            .run(|| FastPath::start(settings, acl))
            .unwrap();
        let (cache, now) = (
            Cache::with_table(1 << 20, Arc::clone(fast_path.table())),
            clock::now(),
        );
        let key = Key::new(name("www.test").as_wire(), Rtype::A, Variant::default());
        serve(
            &cache,
            &[Sample::address("www.test", 1).received(now)],
            &[key],
            now,
        );
        let client = UdpClient::connect(&lab.client.namespace, address).unwrap();

        // A socket worker that stands idle behind XDP must have started up too.
        let local = UdpClient::connect(&lab.server.namespace, address).unwrap();
        [&local, &client]
            .into_iter()
            .for_each(|client| exchange(client, &fast_path));
        let at_start = BY_WORKERS.load(Relaxed);
        assert!(at_start > 0, "the allocator does not see the workers");
        (0..50).for_each(|_| exchange(&client, &fast_path));
        assert_eq!(BY_WORKERS.load(Relaxed), at_start);
        assert!(fast_path.totals().answered(tier) >= 100);
    }
}
