//! The Debian package, its unit and the example configurations.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use shrike_bench::lab::{Namespace, PinDirectory, Scratch, UdpClient, Upstream, wait_until};

use crate::rig::{PATIENCE, Rig, Setup, Tier, UPSTREAM, binary, query};
use crate::world::{self, ADDRESS};

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const NOBODY: u32 = 65_534;

/// The name of each thread that has any capability, or could get one back.
fn privileged_threads(pid: u32) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task"))
        .unwrap()
        .filter_map(|task| fs::read_to_string(task.unwrap().path().join("status")).ok());
    let is_bare = |status: &String| {
        status.contains("CapPrm:\t0000000000000000") && status.contains("NoNewPrivs:\t1")
    };
    tasks
        .filter(|status| !is_bare(status))
        .map(|status| status.split_whitespace().nth(1).unwrap().to_owned())
        .collect()
}

#[test]
fn each_example_loads_without_a_warning() {
    for name in [
        "examples/home-gateway",
        "examples/campus",
        "examples/isp-edge",
        "debian/shrike",
    ] {
        let check = Namespace::host()
            .command(binary())
            .words("check --json -c")
            .arg(format!("{REPOSITORY}/deploy/{name}.toml"));
        assert_eq!(check.run().unwrap(), "{\"warnings\":[]}\n");
    }
}

#[test]
fn even_root_keeps_capabilities_only_on_the_thread_that_follows_interfaces() {
    let mut rig = Rig::start(Tier::Kernel);
    rig.cli("reload");
    let pid = rig.shrike.process().pid();
    assert!(
        wait_until(PATIENCE, || privileged_threads(pid) == ["links"]),
        "{:?}",
        privileged_threads(pid)
    );
}

/// Builds the package, and returns the path of its binary and the text of its unit.
fn check_and_unpack(host: &Namespace, root: &Path) -> (PathBuf, String) {
    let package = host
        .command(Path::new(REPOSITORY).join("scripts/package"))
        .arg(binary())
        .arg(root)
        .run()
        .unwrap();
    host.command("lintian")
        .words("--allow-root --fail-on error")
        .arg(package.trim())
        .run()
        .unwrap();
    host.command("dpkg-deb")
        .args(["--extract", package.trim()])
        .arg(root)
        .run()
        .unwrap();
    assert!(
        [
            "man/man1/shrike-cache-flush.1.gz",
            "bash-completion/completions/shrike"
        ]
        .iter()
        .all(|file| root.join("usr/share").join(file).exists())
    );

    let (program, unit_path) = (
        root.join("usr/bin/shrike"),
        root.join("lib/systemd/system/shrike.service"),
    );
    let unit = fs::read_to_string(&unit_path).unwrap();
    fs::write(
        &unit_path,
        unit.replace("/usr/bin/shrike", program.to_str().unwrap()),
    )
    .unwrap();
    let verified = host
        .command("systemd-analyze")
        .words("verify --man=no")
        .arg(&unit_path)
        .arg(unit_path.with_file_name("run-shrike_pins.mount"))
        .output()
        .unwrap();
    assert!(
        verified.status.success() && !verified.stderr.contains("shrike"),
        "{verified:?}"
    );

    (program, unit)
}

#[test]
fn the_package_passes_lintian_and_serves_as_its_unit_says_without_root() {
    let (pins, files, setup) = (
        PinDirectory::new().unwrap(),
        Scratch::new().unwrap(),
        Setup::new(Tier::Kernel),
    );
    let (host, root) = (&setup.lab.server.namespace, files.path());
    let (program, unit) = check_and_unpack(host, root);
    let manager = UnixDatagram::bind(root.join("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    fs::set_permissions(root.join("notify"), fs::Permissions::from_mode(0o666)).unwrap();
    for directory in [root, pins.path()] {
        chown(directory, Some(NOBODY), None).unwrap();
    }
    let hears = |state: &str| {
        (0..200).any(|_| {
            let mut message = [0; 100];
            let length = manager.recv(&mut message).unwrap();
            message[..length].starts_with(state.as_bytes())
        })
    };
    let keys = format!(
        "server.control-socket = 'control'\nfast-path = {{ keep-answering = true, pin-dir = {:?} }}",
        pins.path()
    );
    let config = files
        .write("shrike.toml", setup.clone().with(&keys).text())
        .unwrap();
    let capabilities = unit
        .lines()
        .find_map(|line| line.strip_prefix("AmbientCapabilities="))
        .unwrap()
        .to_lowercase()
        .replace("cap_", "+")
        .replace(' ', ",");
    let start = || {
        let command = host.command("setpriv").words(&format!("--reuid {NOBODY} --regid {NOBODY} --clear-groups --no-new-privs --inh-caps {capabilities} --ambient-caps {capabilities}"));
        let command = command
            .env("NOTIFY_SOCKET", root.join("notify"))
            .env("WATCHDOG_USEC", "600000")
            .env("STATE_DIRECTORY", root.join("state"));
        command
            .arg(&program)
            .words("run -c")
            .arg(&config)
            .spawn()
            .unwrap()
    };
    let _upstream = Upstream::start(host, UPSTREAM, world::serve).unwrap();
    let client = UdpClient::connect(
        &setup.lab.client.namespace,
        (setup.lab.server.ipv4, 53).into(),
    )
    .unwrap();
    let cli = |words| {
        host.command(&program)
            .words(words)
            .arg("--socket")
            .arg(root.join("control"))
            .run()
            .unwrap()
    };
    for hits in [1, 2] {
        let mut daemon = start();
        assert!(hears("READY=1") && hears("WATCHDOG=1"), "{}", daemon.log());
        assert!((0..2).all(|_| client.ask(&query("www.example")).unwrap().data() == [ADDRESS]));
        assert!(
            cli("stats --json").contains(&format!("\"kernel\":{hits},"))
                && privileged_threads(daemon.pid()) == ["links"]
        );
        assert!(cli("reload") == "Reloaded.\n" && hears("RELOADING=1"));
        assert!(
            daemon.terminate().unwrap().success()
                && hears("STOPPING=1")
                && !daemon.log().contains("WARN"),
            "{}",
            daemon.log()
        );
    }
}
