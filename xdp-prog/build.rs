//! Compiles the XDP program, so that no object file is checked in.

use std::env;
use std::path::PathBuf;
use std::process::{Command, exit};

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let variable = |name| env::var(name).expect("cargo sets this for build scripts");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let status = Command::new(&clang)
        .args([
            "-target", "bpfel", "-mcpu=v3", "-O2", "-g", "-Wall", "-Wextra",
        ])
        // Debian keeps the kernel's asm/ headers here, and clang does not look for a BPF target.
        .arg(format!(
            "-I/usr/include/{}-linux-gnu",
            variable("CARGO_CFG_TARGET_ARCH")
        ))
        .args(["-fdebug-compilation-dir=.", "-c", "bpf/shrike.c", "-o"])
        .arg(PathBuf::from(variable("OUT_DIR")).join("shrike.o"))
        .status();
    let problem = match status {
        Ok(status) if status.success() => return,
        Ok(status) => format!("{clang} could not compile the XDP program ({status})"),
        Err(error) => format!("cannot run {clang}: {error}"),
    };
    eprintln!("{problem}. It needs clang and libbpf-dev, which `make setup` installs.");
    exit(1);
}
