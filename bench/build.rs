//! Compiles the benchmark's two XDP programs with clang.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    for program in ["reflect", "steer"] {
        compile(
            &format!("bpf/{program}.c"),
            &out.join(format!("{program}.o")),
        );
    }
}

fn compile(source: &str, object: &Path) {
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let target = match env::var("CARGO_CFG_TARGET_ENDIAN").as_deref() {
        Ok("big") => "bpfeb",
        _ => "bpfel",
    };
    // Debian keeps asm/types.h in a directory that clang does not search for a BPF target.
    let multiarch = format!("/usr/include/{}-linux-gnu", env::consts::ARCH);
    let status = Command::new(&clang)
        .args(["-target", target, "-O2", "-g", "-Wall", "-Werror"])
        .args(["-idirafter", &multiarch, "-c", source, "-o"])
        .arg(object)
        .status()
        .unwrap_or_else(|error| panic!("cannot run {clang}: {error}; install clang or set CLANG"));
    assert!(
        status.success(),
        "{clang} could not compile {source}; it needs libbpf-dev and linux-libc-dev"
    );
}
