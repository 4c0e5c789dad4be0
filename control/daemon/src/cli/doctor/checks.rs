//! What the facts mean for the fast path.

use std::collections::HashSet;

use shrike_fastpath::privileges::{BPF, IPC_LOCK, NET_ADMIN, NET_BIND_SERVICE, NET_RAW, PERFMON};

use super::facts::{Host, Nic};
use super::{Finding, Level};

const OLDEST_KERNEL: (u32, u32) = (5, 19);
const NEEDED: [(u64, &str); 5] = [
    (BPF, "cap_bpf"),
    (PERFMON, "cap_perfmon"),
    (NET_ADMIN, "cap_net_admin"),
    (NET_RAW, "cap_net_raw"),
    (NET_BIND_SERVICE, "cap_net_bind_service"),
];
/// What one AF_XDP worker locks, with room to spare.
const LOCKED_PER_QUEUE: u64 = 32 << 20;
/// Above this, a frame and XDP's headroom no longer fit one page.
const LARGEST_MTU: u32 = 3498;
/// Drivers with native XDP, as of Linux 6.12: those with zero-copy AF_XDP, and those without.
const ZERO_COPY: [&str; 10] = [
    "i40e",
    "ice",
    "igc",
    "ixgbe",
    "mlx5_core",
    "nfp",
    "stmmac",
    "gve",
    "tsnep",
    "virtio_net",
];
const NATIVE: [&str; 17] = [
    "atlantic",
    "bnxt_en",
    "bonding",
    "ena",
    "hv_netvsc",
    "igb",
    "ionic",
    "ixgbevf",
    "mana",
    "mlx4_en",
    "mvneta",
    "mvpp2",
    "qede",
    "sfc",
    "tun",
    "veth",
    "vmxnet3",
];
const XDP_BONDS: [&str; 4] = ["balance-rr", "active-backup", "balance-xor", "802.3ad"];

fn ok(check: &'static str, text: impl Into<String>) -> Finding {
    Finding {
        interface: None,
        check,
        level: Level::Ok,
        text: text.into(),
        fix: None,
    }
}

fn warning(check: &'static str, text: impl Into<String>, fix: impl Into<String>) -> Finding {
    Finding {
        level: Level::Warning,
        fix: Some(fix.into()),
        ..ok(check, text)
    }
}

fn problem(check: &'static str, text: impl Into<String>, fix: impl Into<String>) -> Finding {
    Finding {
        level: Level::Problem,
        ..warning(check, text, fix)
    }
}

pub(super) fn of_host(host: &Host, nics: &[Nic]) -> Vec<Finding> {
    let mut numbers = host
        .kernel
        .split(['.', '-'])
        .map(|part| part.parse().unwrap_or(0));
    let (version, upgrade) = (
        (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)),
        "apt install linux-image-$(dpkg --print-architecture) && reboot",
    );
    let kernel = match host.has_af_xdp {
        _ if version < OLDEST_KERNEL => problem(
            "kernel",
            format!("Linux {} is older than 5.19", host.kernel),
            upgrade,
        ),
        false => problem("kernel", "it was built without CONFIG_XDP_SOCKETS", upgrade),
        true => ok("kernel", format!("Linux {}", host.kernel)),
    };
    let missing: Vec<_> = NEEDED
        .iter()
        .filter(|(bit, _)| host.capabilities & bit == 0)
        .map(|(_, name)| *name)
        .collect();
    let capabilities = match missing.is_empty() {
        true => ok("capabilities", "all that the start needs"),
        false => problem(
            "capabilities",
            format!(
                "this user lacks {}; root and the packaged service have them",
                missing.join(", ")
            ),
            format!(
                "sudo setcap {},cap_ipc_lock+ep {}",
                NEEDED.map(|(_, name)| name).join(","),
                host.program
            ),
        ),
    };
    let wanted = LOCKED_PER_QUEUE
        * nics
            .iter()
            .map(|nic| u64::from(nic.link.queues))
            .max()
            .unwrap_or(1);
    let memlock = match host.capabilities & IPC_LOCK != 0 || host.memlock >= wanted {
        true => ok("memlock", "no obstacle"),
        false => problem(
            "memlock",
            format!(
                "{} KiB may be locked, and the workers need up to {} MiB",
                host.memlock >> 10,
                wanted >> 20
            ),
            "sudo prlimit --memlock=unlimited --pid $$",
        ),
    };
    let none = nics
        .is_empty()
        .then(|| problem("interfaces", "there is no Ethernet interface", "ip link"));
    [kernel, capabilities, memlock]
        .into_iter()
        .chain(none)
        .collect()
}

pub(super) fn of_nic(host: &Host, nic: &Nic) -> Vec<Finding> {
    if !nic.link.is_ethernet {
        return vec![problem(
            "driver",
            "XDP needs Ethernet, and this is a loopback or tunnel interface",
            "shrike doctor",
        )];
    }
    let (name, link, driver) = (&nic.name, &nic.link, &nic.driver[..]);
    let driver = match driver {
        "veth" => ok(
            "driver",
            "veth has native XDP; its peer needs `ethtool -K PEER gro on` to receive the replies",
        ),
        _ if ZERO_COPY.contains(&driver) => ok(
            "driver",
            format!("{driver} has native XDP, and zero-copy in recent kernels"),
        ),
        _ if NATIVE.contains(&driver) => ok("driver", format!("{driver} has native XDP")),
        _ => warning(
            "driver",
            format!(
                "{driver:?} is not known to have native XDP, and generic XDP is slower; a start shows which it gets"
            ),
            format!("shrike run --interface {name}"),
        ),
    };
    let best = nic.max_queues.min(host.cores as u32).max(1);
    let queues = match link.queues {
        queues if queues == best || link.is_veth => {
            ok("queues", format!("{queues} for {} cores", host.cores))
        }
        queues => warning(
            "queues",
            format!(
                "{queues} for {} cores; each queue gets a worker, and each worker should have a core",
                host.cores
            ),
            format!("ethtool -L {name} combined {best}"),
        ),
    };
    let offloads = match (link.hides_tags, nic.has_lro) {
        (true, _) => problem(
            "offloads",
            "it strips VLAN tags before XDP sees them",
            format!("ethtool -K {name} rxvlan off"),
        ),
        (_, true) => problem(
            "offloads",
            "drivers refuse XDP while LRO is on",
            format!("ethtool -K {name} lro off"),
        ),
        _ => ok("offloads", "none is in the way"),
    };
    let set_mtu = format!("ip link set dev {name} mtu 1500");
    let mtu = match link.mtu {
        mtu @ ..1280 => warning(
            "mtu",
            format!("at {mtu}, long replies are fragmented by the slower socket tier"),
            set_mtu,
        ),
        mtu @ ..=LARGEST_MTU => ok("mtu", mtu.to_string()),
        mtu => warning(
            "mtu",
            format!("at {mtu}, many drivers refuse native XDP or zero-copy"),
            set_mtu,
        ),
    };
    let bonds = match (&nic.master, nic.bond_mode.as_deref()) {
        (Some(master), _) => problem(
            "bonds",
            format!("it is a part of {master}, which has the addresses; give Shrike that"),
            format!("shrike doctor {master}"),
        ),
        (_, Some(mode)) if !XDP_BONDS.contains(&mode) => problem(
            "bonds",
            format!("a bond in mode {mode} has no native XDP"),
            format!("ip link set dev {name} type bond mode active-backup"),
        ),
        (_, Some(mode)) => ok(
            "bonds",
            format!(
                "a bond in mode {mode}: the kernel tier answers hits, and sockets get the rest"
            ),
        ),
        _ => ok("bonds", "not bonded or bridged"),
    };
    vec![
        driver,
        queues,
        offloads,
        mtu,
        bonds,
        interrupts(host, nic),
        program(nic),
    ]
}

fn program(nic: &Nic) -> Finding {
    let name = &nic.name;
    match &nic.xdp {
        None => ok("xdp", "no program is attached"),
        Some((_, Some(program))) if program == "shrike" => {
            ok("xdp", "Shrike's program is attached")
        }
        Some((id, program)) => problem(
            "xdp",
            format!(
                "another XDP program is attached: ID {id}, {}; stop its owner, or remove it",
                program
                    .as_deref()
                    .unwrap_or("whose name only root can read")
            ),
            format!("ip link set dev {name} xdpdrv off; ip link set dev {name} xdpgeneric off"),
        ),
    }
}

fn interrupts(host: &Host, nic: &Nic) -> Finding {
    let cores: HashSet<_> = nic
        .interrupts
        .iter()
        .filter_map(|(_, cores)| cores.parse::<usize>().ok())
        .collect();
    let pins = nic.interrupts.iter().enumerate().map(|(queue, (irq, _))| {
        format!(
            "echo {} > /proc/irq/{irq}/smp_affinity_list",
            queue % host.cores
        )
    });
    match nic.interrupts.len() {
        0 => ok("irqs", "none of its own was found"),
        _ if host.has_irqbalance => warning(
            "irqs",
            "irqbalance moves them away from their workers",
            "systemctl disable --now irqbalance",
        ),
        count if cores.len() < count.min(host.cores) => warning(
            "irqs",
            "each queue's interrupt should have a core of its own",
            pins.collect::<Vec<_>>().join("; "),
        ),
        count => ok("irqs", format!("{count}, each on one core")),
    }
}

#[cfg(test)]
mod tests {
    use shrike_fastpath::host::Link;

    use super::*;

    #[test]
    fn each_fault_is_found_alone_and_has_its_command() {
        type Fault = fn(&mut Host, &mut Nic);
        let faults: [(Fault, &str); 13] = [
            (|_, _| {}, ""),
            (
                |host, _| host.kernel = "5.10.0-9-amd64".into(),
                "linux-image",
            ),
            (|host, _| host.capabilities &= !BPF, "setcap"),
            (|host, _| host.capabilities &= !IPC_LOCK, "prlimit"),
            (|_, nic| nic.driver = "e1000".into(), "shrike run"),
            (|_, nic| nic.link.queues = 8, "ethtool -L eth0 combined 2"),
            (|_, nic| nic.has_lro = true, "lro off"),
            (|_, nic| nic.link.hides_tags = true, "rxvlan off"),
            (|_, nic| nic.link.mtu = 9000, "mtu 1500"),
            (|_, nic| nic.master = Some("bond0".into()), "doctor bond0"),
            (
                |_, nic| nic.bond_mode = Some("balance-alb".into()),
                "mode active-backup",
            ),
            (
                |_, nic| nic.interrupts[1].1 = "0-1".into(),
                "echo 1 > /proc/irq/31/",
            ),
            (|_, nic| nic.xdp = Some((7, None)), "xdpdrv off"),
        ];
        for (fault, command) in faults {
            let mut host = Host {
                kernel: "6.1.0".into(),
                has_af_xdp: true,
                capabilities: !0,
                memlock: 8 << 20,
                cores: 2,
                has_irqbalance: false,
                program: "shrike".into(),
            };
            let link = Link {
                is_ethernet: true,
                mtu: 1500,
                queues: 2,
                ..Link::default()
            };
            let mut nic = Nic {
                name: "eth0".into(),
                link,
                driver: "ice".into(),
                max_queues: 64,
                interrupts: vec![(30, "0".into()), (31, "1".into())],
                ..Nic::default()
            };
            fault(&mut host, &mut nic);
            let fixes: Vec<_> = of_nic(&host, &nic)
                .into_iter()
                .chain(of_host(&host, &[nic]))
                .filter_map(|finding| finding.fix)
                .collect();
            assert!(
                fixes.len() == usize::from(!command.is_empty()) && fixes.concat().contains(command),
                "{fixes:?}"
            );
        }
    }
}
