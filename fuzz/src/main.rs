//! Built by cargo-fuzz, this fuzzes the target that `FUZZ_TARGET` names. Without that variable, it
//! writes the seeds of each target into the directory that it is given, and prints the targets' names.

#![cfg_attr(fuzzing, no_main)]

use std::io;

use shrike_fuzz::TARGETS;

#[cfg(fuzzing)]
static CHOSEN: std::sync::LazyLock<fn(&[u8]) -> bool> = std::sync::LazyLock::new(|| {
    let Ok(name) = std::env::var("FUZZ_TARGET") else {
        main().expect("the seeds can be written");
        std::process::exit(0);
    };
    TARGETS
        .iter()
        .find(|target| target.name == name)
        .expect("FUZZ_TARGET names a target")
        .run
});

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(init: { std::sync::LazyLock::force(&CHOSEN); }, |input: &[u8]| { CHOSEN(input); });

fn main() -> io::Result<()> {
    let corpus = std::env::args_os()
        .nth(1)
        .ok_or_else(|| io::Error::other("name a directory for the seeds"))?;
    for target in &TARGETS {
        let directory = std::path::Path::new(&corpus).join(target.name);
        std::fs::create_dir_all(&directory)?;
        for (index, seed) in (target.seeds)().iter().enumerate() {
            std::fs::write(directory.join(format!("seed-{index}")), seed)?;
        }
        println!("{}", target.name);
    }
    Ok(())
}
