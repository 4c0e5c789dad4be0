//! The `shrike` command.

#![forbid(unsafe_code)]

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    shrike_fastpath::allocator::return_memory_at_once();
    shrike::cli::main()
}
