//! The socket on a real veth pair. These tests need root.

mod rig;

use std::thread;
use std::time::{Duration, Instant};

use shrike_xsk::{DropCounter, Frame, MAX_FRAME, Options, Xsk};

const SMALL: Options = Options {
    frames: 256,
    busy_poll: false,
};
const RESERVE: usize = 64;
const BACKLOG: usize = 128;
const RECEIVABLE: usize = 192;

#[test]
fn a_received_frame_can_be_grown_in_place_and_sent_back() {
    for busy_poll in [false, true] {
        rig::enter();
        let options = Options { busy_poll, ..SMALL };
        let (mut near, _near_link) = rig::open("near", &options);
        let (mut far, _far_link) = rig::open("far", &options);
        assert!(!near.zero_copy());
        transmit(&mut near, 1, 60);

        let mut frame = collect(&mut far, 1).remove(0);
        assert_eq!(far.bytes(&frame), [2; 60]);
        assert_eq!(far.buffer(&mut frame).len(), MAX_FRAME);
        far.buffer(&mut frame)[60..100].fill(2);
        assert!(far.send(frame, 100));
        assert!(!far.flush());

        let frame = collect(&mut near, 1).remove(0);
        assert_eq!(near.bytes(&frame), [2; 100]);
    }
}

#[test]
fn one_flush_sends_more_than_one_wake_up_can() {
    rig::enter();
    let mut near = Xsk::open("near", 0, &SMALL).unwrap();
    let (mut far, _link) = rig::open("far", &SMALL);
    for _ in 0..RESERVE {
        assert!(queue(&mut near, 60));
    }
    assert!(!near.flush());
    let mut first = Vec::new();
    wait_until(|| {
        far.receive(&mut first, 3);
        !first.is_empty()
    });
    assert!(first.len() <= 3);
    collect(&mut far, RESERVE - first.len());
}

#[test]
fn the_largest_frame_gets_through_and_impossible_lengths_are_refused() {
    rig::enter();
    rig::ip("link set near mtu 2000");
    rig::ip("link set far mtu 2000");
    let (mut near, _near_link) = rig::open("near", &SMALL);
    let (mut far, _far_link) = rig::open("far", &SMALL);
    for len in [0, 13, MAX_FRAME + 1] {
        assert!(!queue(&mut near, len));
    }
    transmit(&mut near, 1, MAX_FRAME);
    let frame = collect(&mut far, 1).remove(0);
    assert_eq!(far.bytes(&frame).len(), MAX_FRAME);
    assert_has_every_frame(&mut near, &mut far);
}

#[test]
fn a_flooded_socket_counts_each_drop_once_and_loses_no_frame() {
    rig::enter();
    let mut near = Xsk::open("near", 0, &SMALL).unwrap();
    let (mut far, _link) = rig::open("far", &SMALL);
    let drops = far.drop_counter();
    transmit(&mut near, RECEIVABLE + 40, 60);
    wait_until(|| drops.get() >= 40);
    assert_eq!(drops.get(), 40);

    let frames = collect(&mut far, RECEIVABLE);
    let sent = frames.into_iter().map(|frame| far.send(frame, 60));
    assert_eq!(sent.filter(|&sent| sent).count(), BACKLOG);
    assert_has_every_frame(&mut far, &mut near);
}

#[test]
fn no_frame_is_lost_while_either_end_of_the_link_is_down() {
    for (down, frames_wait) in [("far", true), ("near", false)] {
        rig::enter();
        let mut near = Xsk::open("near", 0, &SMALL).unwrap();
        let (mut far, _link) = rig::open("far", &SMALL);
        transmit(&mut near, RECEIVABLE, 60);
        let frames = collect(&mut far, RECEIVABLE);
        rig::ip(&format!("link set {down} down"));
        let mut waiting = false;
        for frame in frames {
            far.send(frame, 60);
            waiting = far.flush();
        }
        assert_eq!(waiting, frames_wait);
        rig::ip(&format!("link set {down} up"));
        assert_has_every_frame(&mut far, &mut near);
    }
}

#[test]
fn a_queue_can_be_reopened_at_once_although_its_counter_lives_on() {
    rig::enter();
    let mut near = Xsk::open("near", 0, &SMALL).unwrap();
    let (far, link) = rig::open("far", &SMALL);
    let drops: DropCounter = far.drop_counter();
    transmit(&mut near, RECEIVABLE + 5, 60);
    wait_until(|| drops.get() == 5);
    thread::spawn(move || drop((far, link))).join().unwrap();
    let _again = Xsk::open("far", 0, &Options::default()).unwrap();
    thread::scope(|scope| assert_eq!(scope.spawn(|| drops.get()).join().unwrap(), 5));
}

#[test]
fn errors_name_the_interface_the_queue_and_a_remedy() {
    rig::enter();
    let _taken = Xsk::open("near", 0, &SMALL).unwrap();
    for (interface, queue, frames, remedy) in [
        ("absent", 0, 256, "ip link"),
        ("far", 9999, 256, "ethtool -l"),
        ("far", 0, 100, "power of two"),
        ("near", 0, 256, "other program"),
    ] {
        let result = Xsk::open(interface, queue, &Options { frames, ..SMALL });
        let message = result.err().unwrap().to_string();
        let place = format!("{interface} queue {queue}");
        assert!(message.contains(&place), "{message}");
        assert!(message.contains(remedy), "{message}");
    }
}

#[test]
#[should_panic = "another socket"]
fn a_frame_of_another_socket_is_refused() {
    rig::enter();
    let mut near = Xsk::open("near", 0, &SMALL).unwrap();
    let mut far = Xsk::open("far", 0, &SMALL).unwrap();
    far.release(near.allocate().unwrap());
}

/// Takes every frame out of the socket, through the receive ring and through `allocate`.
fn assert_has_every_frame(socket: &mut Xsk, peer: &mut Xsk) {
    wait_until(|| !socket.flush());
    let mut frames = Vec::new();
    wait_until(|| {
        socket.flush();
        transmit(peer, 16, 60);
        socket.receive(&mut frames, usize::MAX);
        frames.len() >= RECEIVABLE
    });
    frames.extend(std::iter::from_fn(|| socket.allocate()));
    let mut places: Vec<_> = frames.iter().map(|f| socket.bytes(f).as_ptr()).collect();
    places.sort();
    places.dedup();
    assert_eq!((frames.len(), places.len()), (256, 256));
}

fn queue(socket: &mut Xsk, len: usize) -> bool {
    let mut frame = socket.allocate().expect("a spare frame");
    socket.buffer(&mut frame).fill(2);
    socket.send(frame, len)
}

fn transmit(socket: &mut Xsk, count: usize, len: usize) {
    for _ in 0..count {
        assert!(queue(socket, len));
        wait_until(|| !socket.flush());
    }
}

fn collect(socket: &mut Xsk, count: usize) -> Vec<Frame> {
    let mut frames = Vec::new();
    wait_until(|| {
        socket.receive(&mut frames, usize::MAX);
        frames.len() >= count
    });
    assert_eq!(frames.len(), count);
    frames
}

#[track_caller]
fn wait_until(mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !done() {
        assert!(Instant::now() < deadline, "gave up waiting");
        thread::sleep(Duration::from_millis(1));
    }
}
